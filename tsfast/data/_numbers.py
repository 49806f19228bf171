"""Numbers as people and spreadsheets write them."""

import re

import numpy as np
import pandas as pd

from tsfast.data._problems import DataError, quoted

MISSING = {
    *("na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "#n/a", "#na"),
    *("<na>", r"\n", "-", "--", "–", "—", "?", ".", ".."),
}
_INFINITE = r"[-+]?(?:inf|infinity|∞)"
_BLANKS = " \t\u00a0\u202f\u2009\u200b\ufeff"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), "[.]" if decimal == "," else ","
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d+"
    return rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?".replace(r"\d", "[0-9]")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_ANY = re.compile("|".join([*_PATTERNS.values(), _INFINITE]))
# Applied in turn to lower-case text: minus signs, accountants' brackets, and grouping by spaces.
_REWRITES = [
    ("^[−–]([0-9.,])", r"-\1"),
    (r"^\(([0-9][^()]*)\)$", r"-\1"),
    ("[ \u00a0\u202f\u2009'’]([0-9]{3})", r"\1"),
    ("^'", ""),
]


def looks_like_number(cell: str) -> bool:
    cell = cell.lower()
    if not _ANY.fullmatch(cell):
        for pattern, replacement in _REWRITES:
            cell = re.sub(pattern, replacement, cell)
    return bool(_ANY.fullmatch(cell))


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed strings, and NA for an empty cell."""
    text = column.astype("string").str.strip(_BLANKS)
    return text.mask(text.fillna("") == "")


def without_markers(text: pd.Series) -> pd.Series:
    return text.mask(text.str.lower().isin(MISSING))


def is_words(column: pd.Series) -> bool:
    """Whether a column holds labels, and nothing that starts like a number."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    text = without_markers(as_text(column)).dropna()
    return len(text) > 0 and not text.str.match("[^A-Za-z0-9]{0,3}[0-9]").any()


def _prepared(column: pd.Series) -> pd.Series:
    text = without_markers(as_text(column)).str.lower()
    if text.str.contains("[^-+0-9.,e]").any():
        for pattern, replacement in _REWRITES:
            text = text.str.replace(pattern, replacement, regex=True)
    return text


def _matches(text: pd.Series, pattern: str) -> np.ndarray:
    return text.str.fullmatch(pattern).fillna(True).to_numpy(bool)


def to_numbers(
    cells: pd.DataFrame, decimal: str | None, delimiter: str, notes: list[str]
) -> np.ndarray:
    """`[rows, columns]` of float64, with NaN for what is missing."""
    values = np.empty(cells.shape, order="F")
    texts = {}
    for place, (name, column) in enumerate(cells.items()):
        if pd.api.types.is_complex_dtype(column):
            raise DataError(f"column {quoted(name)} holds complex numbers")
        if pd.api.types.is_numeric_dtype(column):
            values[:, place] = column.to_numpy(float, na_value=np.nan)
        else:
            texts[place] = _prepared(column)
    fits = {mark: {p: _matches(t, _PATTERNS[mark]) for p, t in texts.items()} for mark in ".,"}
    decimal = decimal or _decimal_mark(texts, fits, delimiter, notes)
    for place, text in texts.items():
        if not (good := fits[decimal][place]).all():
            row = int(good.argmin())
            if re.fullmatch(_INFINITE, text.iloc[row]):
                raise _bad_cell(cells, row, place, "is infinite")
            hint = " with this file's decimal mark" if _ANY.fullmatch(text.iloc[row]) else ""
            raise _bad_cell(cells, row, place, f"is not a number{hint}")
        text = text.str.replace("." if decimal == "," else ",", "").str.replace(",", ".")
        values[:, place] = text.to_numpy(object, na_value=np.nan).astype(float)
    if np.isinf(values).any():
        row, place = np.argwhere(np.isinf(values))[0]
        raise _bad_cell(cells, row, place, "is infinite")
    return values


def _bad_cell(cells: pd.DataFrame, row: int, place: int, problem: str) -> DataError:
    return DataError(
        f"row {cells.index[row]}, column {quoted(cells.columns[place])}: "
        f"{quoted(cells.iloc[row, place])} {problem}; correct or empty the cell, or leave the "
        "column out with --columns"
    )


def _decimal_mark(
    texts: dict[int, pd.Series],
    fits: dict[str, dict[int, np.ndarray]],
    delimiter: str,
    notes: list[str],
) -> str:
    """One mark for the whole file, by the cells that fit only one. 1,234 and 1.234 fit both."""
    votes = {mark: sum(int(good.sum()) for good in fits[mark].values()) for mark in ".,"}
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    for place, text in texts.items():
        unclear = text[
            fits["."][place] & fits[","][place] & text.str.contains("[.,]").fillna(False)
        ]
        if len(unclear):
            cell = unclear.iloc[0]
            if "." in cell and delimiter != ";":
                continue
            if "," in cell and delimiter in (",", ";"):
                mark = "." if delimiter == "," else ","
                notes.append(f"took {mark!r} for the decimal mark in {cell!r}; --decimal sets it")
                return mark
            raise DataError(
                f"row {unclear.index[0]}, column {quoted(text.name)}: {cell!r} could have a "
                "decimal mark or a thousands separator; pass --decimal . or --decimal ,"
            )
    return "."
