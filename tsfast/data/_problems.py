"""What the reader refuses, and the limits of size."""

from typing import Any

import pandas as pd

MAX_BYTES = 2**30
MAX_CELLS = 100_000_000
MAX_COLUMNS = 100_000


class DataError(ValueError):
    """The data cannot be read as it is. The message says where, and what to do."""


def check_bytes(size: int, what: str = "it holds") -> None:
    if size > MAX_BYTES:
        raise DataError(f"{what} more than the limit of {MAX_BYTES / 2**30:g} GiB")


def check_cells(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(f"{columns:,} columns are more than the limit of {MAX_COLUMNS:,}")
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"{rows:,} rows of {columns:,} columns are more than the limit of {MAX_CELLS:,} cells"
        )


def first_row(flags: pd.Series) -> Any:
    """The number of the first row that is true."""
    return flags.idxmax()


def quoted(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def listed(names: list[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + rest
