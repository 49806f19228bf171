"""Numbers as people and spreadsheets write them."""

import re

import numpy as np
import pandas as pd

from tsfast.data._options import MISSING, Reading
from tsfast.data._problems import DataError, listed, quoted

# Values that loggers and agencies write where they have none.
_LIKELY_MARKER = re.compile(
    r"-?9{2,}(\.9+)?|-200|-3276[78]|32767|65535|-?1e\+[23]\d|9\.9692\d*e\+36"
)
_INFINITE = r"[-+]?(?:inf|infinity|∞)"
_SPACES = " \u00a0\u202f\u2009"
BLANKS = f"{_SPACES}\t\u200b\ufeff"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), "[.]" if decimal == "," else ","
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d+"
    return rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?".replace(r"\d", "[0-9]")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_COMPILED = {decimal: re.compile(pattern) for decimal, pattern in _PATTERNS.items()}
_ANY = re.compile("|".join([*_PATTERNS.values(), _INFINITE]))
_SIGN = r"(?:us|au|ca|nz|hk|[acrs])?\$|[€£¥₹₩₽₺₪¢%‰]|usd|eur|gbp|chf|jpy|cad|aud|inr|kr\.?|zł|kč"
_FULL_WIDTH = {code + 0xFEE0: code for code in map(ord, "0123456789+-.,%$")}
# Applied in turn to lower-case text.
_REWRITES = [
    ("^'", ""),
    (f"^([-+−–(]?)(?:{_SIGN})[{_SPACES}]*([-+−–(0-9.,])", r"\1\2"),
    (rf"([0-9)])[{_SPACES}]*(?:{_SIGN})(\)?)$", r"\1\2"),
    ("^[−–]([0-9.,])", r"-\1"),
    (r"^\(([0-9][^()]*)\)$", r"-\1"),  # Accountants' brackets.
    (r"^([0-9][0-9.,]*)-$", r"-\1"),
    (f"[{_SPACES}'’]([0-9]{{3}})", r"\1"),
]


def _plain(cell: str) -> str:
    cell = cell.lower()
    if not _ANY.fullmatch(cell):
        cell = cell.translate(_FULL_WIDTH)
        for pattern, replacement in _REWRITES:
            cell = re.sub(pattern, replacement, cell)
    return cell


def looks_like_number(cell: str) -> bool:
    return bool(_ANY.fullmatch(cell) or _ANY.fullmatch(_plain(cell)))


def marks_of(cell: str) -> str:
    """The decimal marks with which the cell is a number. 1,234 and 1.234 have both."""
    cell = _plain(cell)
    return "".join(mark for mark, pattern in _COMPILED.items() if pattern.fullmatch(cell))


def value_of(cell: str, decimal: str = ".") -> float:
    """NaN for no number. `decimal` is the mark, if both fit."""
    marks = marks_of(cell)
    if not marks:
        return np.nan
    group = "." if (marks if len(marks) == 1 else decimal) == "," else ","
    return float(_plain(cell).replace(group, "").replace(",", "."))


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed strings, and NA for an empty cell."""
    text = column.astype("string").str.strip(BLANKS)
    return text.mask(text.fillna("") == "")


def without_markers(text: pd.Series, markers: frozenset[str] = MISSING) -> pd.Series:
    return text.mask(text.str.lower().isin(markers))


def sample_of(column: pd.Series, markers: frozenset[str] = MISSING, size: int = 200) -> list[str]:
    """The first cells that hold something."""
    head = column.iloc[: 5 * size].dropna()
    cells = (str(cell).strip(BLANKS) for cell in (head if len(head) else column.dropna())[:size])
    return [cell for cell in cells if cell and cell.lower() not in markers]


def text_columns(cells: pd.DataFrame) -> list[str]:
    is_text = {dtype: not pd.api.types.is_numeric_dtype(dtype) for dtype in set(cells.dtypes)}
    return [name for name, dtype in cells.dtypes.items() if is_text[dtype]]  # type: ignore[misc]


def is_words(column: pd.Series, markers: frozenset[str]) -> bool:
    """Whether a column of text holds labels, and nothing that starts like a number."""
    if any(map(looks_like_number, sample_of(column, markers, 5))):
        return False
    text = without_markers(as_text(column.drop_duplicates()), markers).dropna()
    starts_so = text.str.lower().str.match(f"(?:{_SIGN})?[^a-z0-9]{{0,3}}[0-9]")
    return len(text) > 0 and not starts_so.any()


def to_numbers(cells: pd.DataFrame, reading: Reading, delimiter: str) -> np.ndarray:
    """`[rows, columns]` of float64, with NaN for what is missing."""
    for name, dtype in cells.dtypes.items():
        if dtype.kind == "c":
            raise DataError(f"column {quoted(name)} holds complex numbers")
    is_text = cells.columns.isin(text_columns(cells))
    values = np.empty(cells.shape, order="F")
    values[:, ~is_text] = cells.loc[:, ~is_text].to_numpy(float, na_value=np.nan)
    if is_text.any():
        values[:, is_text] = _Texts(cells.loc[:, is_text], reading).numbers(delimiter)
    for marker in reading.missing or ():
        values[values == value_of(marker, reading.found.get("decimal", "."))] = np.nan
        values[values == np.float32(value_of(marker))] = np.nan
        if re.fullmatch(_INFINITE, marker.lower()):
            values[np.isinf(values)] = np.nan
    if np.isinf(values).any():
        row, place = np.argwhere(np.isinf(values))[0]
        raise _bad_cell(cells, row, place, "is infinite")
    return values


class _Texts:
    """All columns of text at once, as each distinct cell and the places that hold it."""

    def __init__(self, cells: pd.DataFrame, reading: Reading) -> None:
        self.cells, self.reading = cells, reading
        codes, distinct = pd.factorize(cells.to_numpy(object).ravel("F"))
        self.codes = codes.reshape(cells.shape, order="F")  # An empty cell's is -1, the last.
        text = as_text(pd.Series([*distinct, None], dtype=object))
        self.text = self.written = without_markers(text, reading.markers).str.lower()
        if self.text.str.contains("[^-+0-9.,e]|-$").any():
            self.text = self.text.str.translate(_FULL_WIDTH)
            for pattern, replacement in _REWRITES:
                self.text = self.text.str.replace(pattern, replacement, regex=True)
        self.fits = {
            mark: self.text.str.fullmatch(pattern).fillna(True).to_numpy(bool)
            for mark, pattern in _PATTERNS.items()
        }

    def numbers(self, delimiter: str) -> np.ndarray:
        reading = self.reading
        decimal = reading.decimal or reading.found.get("decimal") or self._decimal_mark(delimiter)
        if not self.fits[decimal].all():
            row, place = self._first(~self.fits[decimal])
            cell = self.text[self.codes[row, place]]
            if re.fullmatch(_INFINITE, cell):
                raise _bad_cell(self.cells, row, place, "is infinite")
            hint = " with this file's decimal mark" if _ANY.fullmatch(cell) else ""
            raise _bad_cell(self.cells, row, place, f"is not a number{hint}")
        plain = self.text.str.replace("." if decimal == "," else ",", "").str.replace(",", ".")
        values = plain.to_numpy(object, na_value=np.nan).astype(float)
        if self.written is not self.text:
            self._check_signs(np.nan_to_num(values) != 0)
        return values[self.codes]

    def _first(self, flags: np.ndarray) -> tuple[int, int]:
        """The row and the column of the first cell whose text is flagged."""
        place, row = divmod(int(flags[self.codes].T.argmax()), len(self.cells))
        return row, place

    def _decimal_mark(self, delimiter: str) -> str:
        """One mark for the whole file, by the cells that fit only one."""
        votes = {mark: int(fits[self.codes].sum()) for mark, fits in self.fits.items()}
        if votes["."] != votes[","]:
            self.reading.found["decimal"] = max(votes, key=votes.__getitem__)
            return self.reading.found["decimal"]
        if "decimal" in self.reading.hints:
            return self.reading.hints["decimal"]
        marks = "[.,]" if delimiter == ";" else ","
        unclear = self.text.str.contains(marks).fillna(False).to_numpy(bool)
        unclear = unclear & self.fits["."] & self.fits[","]
        if not unclear.any():
            return "."
        row, place = self._first(unclear)
        cell = self.text[self.codes[row, place]]
        if "," not in cell or delimiter not in (",", ";"):
            raise DataError(
                f"row {self.cells.index[row]}, column {quoted(self.cells.columns[place])}: "
                f"{cell!r} could have a decimal mark or a thousands separator; pass --decimal . or "
                "--decimal ,"
            )
        mark = "." if delimiter == "," else ","
        self.reading.notes.append(
            f"took {mark!r} for the decimal mark in {cell!r}; --decimal sets it"
        )
        return mark

    def _check_signs(self, counts: np.ndarray) -> None:
        """A column may not mix dollars with euros, or percentages with plain numbers."""
        kinds, signs = pd.factorize(self.written.str.extract(f"({_SIGN})")[0].fillna(""))
        for place, codes in enumerate(self.codes.T):
            own = kinds[codes]
            if signed := [kind for kind in pd.unique(own[counts[codes]]) if signs[kind]]:
                may_be_bare = signs[signed[0]] not in "%‰"
                odd = counts[codes] & (own != signed[0]) & ~(may_be_bare & (signs == "")[own])
                if odd.any():
                    problem = f"is not in {signs[signed[0]]}, as others in its column are"
                    raise _bad_cell(self.cells, int(odd.argmax()), place, problem)
        if used := [sign for sign in signs if sign]:
            self.reading.notes.append(f"read the numbers as written, without {listed(used)}")


def _bad_cell(cells: pd.DataFrame, row: int, place: int, problem: str) -> DataError:
    return DataError(
        f"row {cells.index[row]}, column {quoted(cells.columns[place])}: "
        f"{quoted(cells.iloc[row, place])} {problem}; correct or empty the cell, name it with "
        "--missing if it marks a missing value, or leave the column out with --columns"
    )


def note_likely_markers(values: np.ndarray, names: list[str], notes: list[str]) -> None:
    """A typical marker that lies further from its column's other values than they spread."""
    found: dict[str, list[str]] = {}
    for extremes in (np.fmin.reduce(values), np.fmax.reduce(values)):
        for place, extreme in enumerate(extremes.tolist()):
            if _LIKELY_MARKER.fullmatch(marker := f"{extreme:.7g}"):
                rest = values[:, place][np.abs(values[:, place] - extreme) > 0]
                if len(rest) and np.abs(rest - extreme).min() > np.ptp(rest):
                    found.setdefault(marker, []).append(names[place])
    for marker, where in found.items():
        notes.append(
            f"kept {marker} in {listed(where)} as a number; if it marks missing values, pass "
            f"--missing={marker}"
        )
