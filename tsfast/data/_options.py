"""What one reading of a file is told, and what it finds out."""

from dataclasses import dataclass, field
from typing import Any

MISSING = frozenset(
    [
        *("na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "#n/a"),
        *("#na", "<na>", r"\n", "-", "--", "–", "—", "?", ".", "..", "...", ":", "mm"),
        *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
    ]
)
MISSING |= {f"'{marker}" for marker in MISSING}  # As a spreadsheet marks text.


@dataclass
class Reading:
    """`tsfast.data.read` explains the options, of which None means to detect.

    Attributes:
        hints: How a model's training file was read. They settle only what this file leaves open.
        found: What this file's content settled, to be the hints of a later one.
    """

    columns: list[str] | None = None
    time_column: str | None = None
    id_column: str | None = None
    transpose: bool | None = None
    day_first: bool | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    missing: list[str] | None = None
    hints: dict[str, Any] = field(default_factory=dict)
    found: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def markers(self) -> frozenset[str]:
        """Of missing values, in lower case."""
        return MISSING.union(marker.strip().lower() for marker in self.missing or ())
