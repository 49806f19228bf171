"""Where a sheet's table starts: titles, the header, and empty rows."""

import re
from collections.abc import Sequence

import pandas as pd

from tsfast.data._numbers import MISSING, as_text, looks_like_number
from tsfast.data._problems import DataError, quoted
from tsfast.data._times import looks_like_date

HEAD_ROWS = 200


def _kind(cell: str) -> str:
    if not cell:
        return "empty"
    if cell.lower() in MISSING:
        return "missing"
    return "date" if looks_like_date(cell) else "number" if looks_like_number(cell) else "text"


def find_layout(
    head: Sequence[Sequence[str]], header: bool | None, notes: list[str]
) -> tuple[list[str] | None, int]:
    """From the first rows: the header's cells, if there is one, and the index of the row below."""
    rows = {i: [c.strip() for c in row] for i, row in enumerate(head) if "".join(row).strip()}
    if not rows:
        raise DataError("it is empty")
    width = max(map(len, rows.values()))
    kinds = {i: [_kind(c) for c in row] + ["empty"] * (width - len(row)) for i, row in rows.items()}
    body = list(kinds.values())[len(kinds) // 2 :]
    usual = [max(sorted(set(column)), key=column.count) for column in zip(*body, strict=True)]
    typed = [column for column, kind in enumerate(usual) if kind in ("number", "date")]
    if not typed:
        raise DataError(
            "it has no rows of numbers" if len(rows) > 1 else "it has a header and no rows"
        )

    def is_data(index: int) -> bool:
        cells, own = [rows[index][c] for c in typed if c < len(rows[index])], kinds[index]
        pairs = [(own[column], usual[column]) for column in typed]
        if ("date", "date") in pairs:  # A date alone in the first row is a title.
            return len(pairs) == 1 or len(list(filter(None, cells))) > 1 or index > min(rows)
        if any(kind == "text" for kind, _ in pairs):
            # Whole numbers can be names, but a fraction is a value, even beside stray text.
            fractions = sum(bool(re.fullmatch(r"[-+]?\d*[.,]\d+", cell)) for cell in cells)
            return fractions > 0 and ("text", "date") not in pairs
        if ("empty", "date") in pairs and index == min(rows):
            return False
        return any(kind != "empty" for kind, _ in pairs)

    first = next((index for index in rows if is_data(index)), max(rows) + 1)
    above = [index for index in rows if index < first]
    at = None
    if header is not False and above:
        fullest = max(reversed(above), key=lambda index: sum(map(bool, rows[index])))
        if header or 2 * sum(map(bool, rows[fullest])) >= len(typed):
            at = fullest
    elif header or (header is None and _counts_columns(rows[first], rows)):
        at = first
        if header is None:
            notes.append(f"took row {at + 1} for the header; --no-header keeps it as data")
    start = first if at is None else at + 1
    if header is False and above and len(rows[above[-1]]) == width:
        start = above[-1]
    if titles := [index for index in above if index < (start if at is None else at)]:
        title = quoted(" ".join(filter(None, rows[titles[0]])))
        notes.append(f"skipped {len(titles)} row(s) above the table, starting {title}")
    if start > max(rows):
        raise DataError("it has a header and no rows")
    return None if at is None else rows[at], start


def _counts_columns(row: list[str], rows: dict[int, list[str]]) -> bool:
    """Whether a row is 0, 1, 2, ... above fractions: the header that pandas writes by default."""
    names = row[1:] if row[0] == "" else row
    has_fractions = all(re.search(r"\d[.,]\d", " ".join(r)) for r in list(rows.values())[1:])
    return len(names) > 1 and names == [str(i) for i in range(len(names))] and has_fractions


def named(cells: pd.DataFrame, names: list[str] | None, notes: list[str]) -> pd.DataFrame:
    """Name the columns, with `""` for none, and leave out the rows that hold nothing."""
    for column in cells.columns:
        if not pd.api.types.is_any_real_numeric_dtype(cells[column]):
            cells[column] = as_text(cells[column])
    filled = cells.notna().any(axis=1).to_numpy()
    if not filled.all():
        inside = filled[: len(filled) - filled[::-1].argmax()][filled.argmax() :]
        if not inside.all():
            notes.append(f"skipped {(~inside).sum()} empty row(s)")
        cells = cells[filled]
    given = [*(names or ()), *[""] * cells.shape[1]][: cells.shape[1]]
    cells.attrs["has_header"] = names is not None
    return cells.set_axis(given, axis=1)


def with_header(sheet: pd.DataFrame, header: bool | None, notes: list[str]) -> pd.DataFrame:
    head = sheet.head(HEAD_ROWS).fillna("").to_numpy().tolist()
    names, first = find_layout(head, header, notes)
    return named(sheet.iloc[first:].copy(), names, notes)
