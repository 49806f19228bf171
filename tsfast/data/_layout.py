"""Where a sheet's table starts and ends: titles, headers, units, footers and empty rows."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfast.data._numbers import BLANKS, looks_like_number, value_of
from tsfast.data._options import Reading
from tsfast.data._problems import DataError, check_cells, quoted
from tsfast.data._spellings import looks_like_clock, looks_like_date
from tsfast.data._times import is_time_name

Row = list[str]

HEAD_ROWS, FOOT_ROWS = 200, 50
_SAMPLE_CELLS = 2000
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%°/²³^$€£].*|[-=_ ]+|deg.*"
    r"|[kmgµu]?(wh?|v|a|pa|g|l|m|s|j|hz)|[hm]pa|m?bar|cm|[cfk]"
    r"|pp[mb]|utc|gmt|local|units?|counts?|percent|volts?|usd|eur|gbp|avg|smp|tot|yr|mo|dy|hr|mn|sec"
    r"|[ymd]{2,4}[-/.][ymd]{2}.*",
    re.IGNORECASE,
)
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")


@functools.lru_cache(maxsize=4096)
def kind_of(cell: str, markers: frozenset[str]) -> str:
    if not cell or (cell.lower() in markers and cell != "mm"):  # That is a unit.
        return "missing" if cell else "empty"
    if looks_like_number(cell):
        return "number"
    return "date" if looks_like_date(cell) else "clock" if looks_like_clock(cell) else "text"


class Judgement(NamedTuple):
    """The columns of values or times in which a row has their usual kind, another, or a marker."""

    usual: list[int]
    odd: list[int]
    missing: list[int]


class Layout:
    """Judges rows by a sample from the second half of the first `count`.

    Attributes:
        kinds: Each column's usual kind of cell.
        sample: Rows of the table's body.
    """

    def __init__(self, count: int, row: Callable[[int], Row], reading: Reading) -> None:
        self._reading, self._markers = reading, reading.markers
        self._row = functools.cache(lambda index: [cell.strip(BLANKS) for cell in row(index)])
        self._count = count
        later = [i for i in range(count - 1, -1, -1) if count <= 20 or i >= count // 3]
        last = next((i for i in range(count - 1, -1, -1) if any(self._row(i))), None)
        if last is None:
            raise DataError("it is empty")
        size = max(_SAMPLE_CELLS // len(self._row(last)), 5)
        later = later[:: len(later) // size + 1] if count > 20 else later
        self.sample = [self._row(i) for i in later if any(self._row(i))] or [self._row(last)]
        self.width = max(map(len, self.sample))
        check_cells(1, self.width)
        self.kinds = [self._usual_kind(column) for column in range(self.width)]
        self._typed = [
            i for i, kind in enumerate(self.kinds) if kind in ("number", "date", "clock")
        ]
        if not {"number", "date"} & {*self.kinds}:
            has_rows = len(self.sample) > 1
            raise DataError(
                "it has no rows of numbers" if has_rows else "it has a header and no rows"
            )

    def _usual_kind(self, column: int) -> str:
        """Text counts for less, since headers and footers are in the sample of a short table."""
        cells = (row[column] for row in self.sample if column < len(row))
        counts = Counter(kind_of(cell, self._markers) for cell in cells)
        weights = {"text": 0.3, "missing": 0.01, "empty": 0.001}
        return max(counts, key=lambda kind: counts[kind] * weights.get(kind, 1))

    def judge(self, row: Row) -> Judgement:
        found = Judgement([], [], [])
        for column in self._typed:
            kind = (
                kind_of(row[column].strip(BLANKS), self._markers) if column < len(row) else "empty"
            )
            if kind != "empty":
                found[0 if kind == self.kinds[column] else 2 if kind == "missing" else 1].append(
                    column
                )
        return found

    def _is_data(self, row: Row, is_first: bool = False) -> bool:
        usual, odd, missing = self.judge(row)
        if any(self.kinds[column] == "date" for column in usual):
            is_title = is_first and len(usual) + len(odd) + len(missing) == 1 < len(self._typed)
            return not is_title
        lacks_date = "date" in self.kinds and not odd
        return bool(usual or missing) and not odd and not (lacks_date and (is_first or not usual))

    def find_start(self) -> tuple[Row | None, int]:
        """The columns' names, if there are any, and the index of the first row of data."""
        header, notes = self._reading.header, self._reading.notes
        above: list[int] = []
        rows = (index for index in range(self._count) if any(self._row(index)))
        for start in rows:
            if self._is_data(self._row(start), is_first=not above):
                break
            above.append(start)
        else:
            raise DataError("it has a header and no rows")
        if header is False and above and len(self._row(above[-1])) == self.width:
            start = above.pop()
        while above and self._is_odd_data(self._row(above[-1]), above[:-1]):
            start = above.pop()
        full = [i for i in above if 2 * sum(map(bool, self._row(i))) >= len(self._typed)]
        if not full and (header or (header is None and self._has_numbers_for_names(start))):
            full, start = [start], next(rows, None) if start not in above else start + 1  # type: ignore[assignment]
            if start is None:
                raise DataError("it has a header and no rows")
        at = max(full, key=self._promise) if full and header is not False else start
        if titles := [index for index in above if index < at]:
            title = quoted(" ".join(filter(None, self._row(titles[0]))))
            notes.append(f"skipped {len(titles)} row(s) above the table, starting {title}")
        if at == start:
            return None, start
        if below := [index for index in above if index > at]:
            shown = quoted(" ".join(filter(None, self._row(below[0]))))
            notes.append(f"took {len(below)} more row(s) for the header, starting {shown}")
        return self._names(at, [i for i in full if abs(i - at) <= 2], below), start

    def _is_odd_data(self, row: Row, above: list[int]) -> bool:
        """For a row that has both values and text."""
        usual, odd, _ = self.judge(row)
        if not usual or not odd or is_time_name(row[odd[0]]):
            return False
        for index in above:
            names = self.judge(self._row(index))
            if not names.usual and len(names.odd) >= max(len(self._typed) - 1, 2):
                return True
        if self.kinds[odd[0]] == "date":
            return len(odd) == 1 and bool(re.search(r"\d\D\d", row[odd[0]]))
        if len(odd) <= len(usual) and any(_FRACTION.fullmatch(row[column]) for column in usual):
            return True
        is_lone = len(odd) == 1 < len(usual) and odd[0] > 0
        return is_lone and all(self._distance(row, column) <= 1 for column in usual)

    def _distance(self, row: Row, column: int) -> float:
        """Of a number from the range of its column's sample, in lengths of that range."""
        cells = (other[column] for other in self.sample if other is not row and column < len(other))
        values, own = [v for v in map(value_of, cells) if v == v], value_of(row[column])
        if not values:
            return 0.0
        low, high = min(values), max(values)
        return max(low - own, own - high, 0) / ((high - low) or abs(high) or 1)

    def _has_numbers_for_names(self, index: int) -> bool:
        """Whether a row that could be data holds years, column numbers or sensors' numbers."""
        row, notes = self._row(index), self._reading.notes
        columns = [column for column in self.judge(row).usual if self.kinds[column] == "number"]
        cells, others = (
            [row[column] for column in columns],
            [r for r in self.sample if r is not row],
        )
        if len(set(cells)) < max(len(cells), 2) or not all(map(str.isdecimal, cells)) or not others:
            return False
        if "date" in self.kinds and not row[self.kinds.index("date")].isalpha():
            return False
        names, below = [*map(int, cells)], [" ".join(other) for other in others]
        is_run = len(set(np.diff(names))) == 1 and abs(names[1] - names[0]) in (1, 5, 10)
        has_fractions = all(re.search(r"\d[.,]\d", line) for line in below)
        is_apart = all(self._distance(row, column) > 3 for column in columns[:50])
        is_years = is_run and len(names) > 2 and 1500 < min(names) < max(names) < 2200
        is_count = names == [*range(names[0], names[0] + len(names))] and names[0] in (0, 1)
        if (
            (is_years and (has_fractions or is_apart or len(names) > 5))
            or (is_count and ((has_fractions and len(names) > 1 + 2 * names[0]) or len(names) > 9))
            or (has_fractions and is_apart and min(names) > 99)
        ) and not all(other[columns[0] :][:2] == cells[:2] for other in others):
            notes.append(f"took row {index + 1} for the header; --no-header keeps it as data")
            return True
        if (has_fractions or is_apart) and len(others) > 3:
            notes.append(f"took row {index + 1} for data; if it holds names, pass --header")
        return False

    def _promise(self, index: int) -> tuple[bool, bool, bool, int, int]:
        """Of a row as the header. Titles come before it, and units after it."""
        row = self._row(index)
        names = [row[column] for column in self._typed if column < len(row) and row[column]]
        is_wide = 2 * len(names) > len(self._typed) and not any(row[self.width :])
        times = [row[i] for i in self._typed[:1] if i < len(row) and self.kinds[i] != "number"]
        return is_wide, not _is_units(names), any(map(is_time_name, times)), len(set(names)), index

    def _names(self, at: int, near: list[int], below: list[int]) -> Row:
        names = list(self._row(at))
        numbered = [names[i] for i in self._typed if i < len(names) and names[i]]
        if len(set(numbered)) < len(numbered):  # Such as a row of prices above one of tickers.
            levels = [self._row(i) for i in near]
            levels = [row for row in levels if len(set(row[1:]) - {""}) > 1] or [names]
            spread = pd.DataFrame(levels).replace("", None).iloc[:, 1:].ffill(axis=1).fillna("")
            names[1:] = [" ".join(filter(None, spread[column])) for column in spread.columns]
        if below and not any(self._row(below[-1])[1:]) and self.kinds[0] != "number":
            names[0] = self._row(below[-1])[0]  # pandas gives the index's name a row of its own.
        bare = names[0].lstrip("#").strip()
        if re.match(r"#+ +(?!of\b)", names[0]) or (bare != names[0] and is_time_name(bare)):
            names[0] = bare
        if len(names) == self.width - 1 and self.kinds[-1] != "empty":
            if "clock" in self.kinds[1:2]:  # One name for a date and its clock.
                names.insert(1, "")
            elif self.kinds[0] in ("date", "text") and not is_time_name(names[0]):
                names.insert(0, "")  # R gives its row names none.
        return names

    def begins_a_table(self, rows: Sequence[Row]) -> bool:
        """For rows after an empty one: any titles, then a header, and then numbers."""
        rows = [row for own in rows if any(row := [cell.strip(BLANKS) for cell in own])]
        kinds = [{kind_of(cell, self._markers) for cell in row if cell} for row in rows]
        start = next((i for i, own in enumerate(kinds) if own & {"number", "date"}), 0)
        names = rows[start - 1] if start and len(rows) > start + 1 else []
        if is_table := sum(map(bool, names)) >= min(self.width - 1, 2) > 0 and kinds[start - 1] <= {
            "text",
            "clock",
        }:
            shown = quoted(" ".join(filter(None, rows[0])))
            self._reading.notes.append(f"left out a second table and all below it, from {shown}")
        return is_table

    def count_footer(self, tail: Sequence[Row]) -> int:
        """Of the last rows, how many are notes. A row that has values counts only after a break."""
        rows = [[cell.strip(BLANKS) for cell in row] for row in tail]
        end = next((i for i in range(len(rows), 0, -1) if self._is_data(rows[i - 1])), None)
        while end is not None and end < len(rows) and self.judge(rows[end]).usual:
            end += 1
        notes = [row for row in rows[end or len(rows) :] if any(row)]
        if notes:
            shown = quoted(" ".join(filter(None, notes[0])))
            self._reading.notes.append(
                f"skipped {len(notes)} row(s) below the table, starting {shown}"
            )
        return len(rows) - end if end and notes else 0


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells)


def named(cells: pd.DataFrame, names: Row | None, notes: list[str]) -> pd.DataFrame:
    """Name the columns, with `""` for none, and leave out the rows that hold nothing."""
    is_text = np.array([dtype.kind not in "fiub" for dtype in cells.dtypes])
    filled = np.array(cells.loc[:, ~is_text].notna().to_numpy().any(axis=1))
    if not filled.all():
        text = cells.loc[~filled, is_text].to_numpy(object, na_value="")
        filled[~filled] = ["".join(map(str, row)).strip(BLANKS) != "" for row in text]
    if not filled.all():
        inside = filled[: len(filled) - filled[::-1].argmax()][filled.argmax() :]
        if not inside.all():
            notes.append(f"skipped {(~inside).sum()} empty row(s)")
        cells = cells[filled]
    return cells.set_axis([*(names or ()), *[""] * cells.shape[1]][: cells.shape[1]], axis=1)
