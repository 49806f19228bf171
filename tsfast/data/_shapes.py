"""Tables that have no column for each series: long ones, and those with a row for each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsfast.data._numbers import as_text, is_words, looks_like_number, sample_of, text_columns
from tsfast.data._options import Reading
from tsfast.data._problems import DataError, check_cells, listed, quoted
from tsfast.data._spellings import is_month_name, looks_like_date, month_number
from tsfast.data._times import Roles, holds_clocks, holds_dates, is_time_name

_ID_NAME = re.compile(
    r"(.*[ _])?(id|key|code|nbr|no|number|name)|series|item|sku|store|shop|dept|product|station"
    r"|site|sensor|meter|device|ticker|symbol|variable|entity|country|region|group|channel",
    re.IGNORECASE,
)
_PART = re.compile("month|day|doy|hour|minute", re.IGNORECASE)  # Of a time, and so no key.
# A column's name that is a year, and one that counts steps, as the M competitions' do.
_YEAR = re.compile(r"(?:[XYF]|YR)?(1[5-9]\d\d|2[01]\d\d)(?: \[YR\d+\]|\.0)?")
_STEP = re.compile(r"(?:V|F|d_|t_?|day[ _]?|week[ _]?|month[ _]?|column )?(\d+)", re.IGNORECASE)


def _labels(cells: pd.DataFrame, reading: Reading) -> list[str]:
    """Columns of text that are neither times nor numbers."""

    def is_label(column: pd.Series) -> bool:
        sample = sample_of(column, reading.markers, 20)
        is_text = 2 * sum(map(looks_like_number, sample)) < len(sample)
        return is_text and not holds_dates(column) and not holds_clocks(column)

    return [name for name in text_columns(cells) if is_label(cells[name])]


def _times_across(names: Sequence[str]) -> tuple[list[str], list[str] | None]:
    """The columns whose names are times, and those times unless they only count."""
    if sum(name[-1:].isdigit() or name[:1].isdigit() for name in names) < 3:
        return [], None
    years = {name: found[1] for name in names if (found := _YEAR.fullmatch(name))}
    steps = {name: int(found[1]) for name in names if (found := _STEP.fullmatch(name))}
    if len(steps) > max(len(years), 2) and set(np.diff(list(steps.values()))) == {1}:
        return list(steps), None
    if len(years) > 2 and len(set(np.sign(np.diff([*map(int, years.values())])))) == 1:
        return list(years), list(years.values())
    dates = [name for name in names if looks_like_date(name)]
    return (dates, dates) if len(dates) > 2 else ([], None)


def has_series_in_rows(cells: pd.DataFrame, reading: Reading) -> bool:
    """For a table that has no column of times."""
    across, times = _times_across(list(cells.columns))
    if 2 * len(across) < cells.shape[1]:
        return False
    labels = _labels(
        cells[[name for name in cells.columns[:12] if name not in across[1:]]], reading
    )
    for name in labels:
        has_months = not np.isnan([*map(month_number, sample_of(cells[name]))]).any()
        if has_months or (times is None and is_time_name(name)):
            return False
    if reading.hints.get("in_rows") and labels:
        return True
    if times is not None:
        return len(across) >= min(len(cells), 6) or (bool(labels) and cells[labels[0]].is_unique)
    if not labels or not cells[labels[0]].is_unique:
        return False
    is_ragged = cells[across[-1]].isna().any()
    is_competition = across[0] in ("V1", "d_1", "F1")
    return bool(len(across) > len(cells) or is_ragged or is_competition)


def has_steps_in_rows(cells: pd.DataFrame, roles: Roles) -> bool:
    """Months down and years across, or hours down and days across."""
    across, times = _times_across(list(cells.columns))
    if times is None or 2 * len(across) < cells.shape[1] or not cells.iloc[:, 0].is_unique:
        return False
    has_months = sum(map(is_month_name, sample_of(cells.iloc[:, 0]))) == 12
    return has_months if times[0].isdecimal() else [*roles] == ["clock"] and 5 < len(cells) < 1500


def transposed(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """With the times, if there are any, as the first column. Rows are numbered as columns were."""
    labels = [name for name in _labels(cells.iloc[:, :12], reading) if cells[name].notna().any()]
    across, times = _times_across([name for name in cells.columns if name not in labels])
    across = across or [name for name in cells.columns if name not in labels]
    rest = list(cells.columns.difference(across, sort=False))
    keys = next(([name] for name in labels + rest if cells[name].is_unique), labels)
    names = _joined(cells[keys]) if keys else [str(row) for row in range(len(cells))]
    check_cells(len(across), len(names))
    if others := [name for name in rest if name not in keys]:
        reading.notes.append(f"left out columns that describe a series: {listed(others)}")
    reading.notes.append("read each row as a series; --no-transpose reads each column as one")
    reading.found["in_rows"] = True
    values = cells[across].to_numpy().T
    if times is None and (short := pd.isna(values)[::-1].argmin(axis=0)).any():
        values = np.stack(
            [np.roll(own, by) for own, by in zip(values.T, short, strict=True)], axis=1
        )
        reading.notes.append("the series differ in length, so their ends were lined up")
    frame = pd.DataFrame(values, cells.columns.get_indexer(pd.Index(across)) + 1, names)
    if times is not None:
        frame.insert(0, "time", times, allow_duplicates=True)
    return frame


def _joined(keys: pd.DataFrame) -> list[str]:
    def written(key: Any) -> str:
        return str(int(key) if isinstance(key, float) and key.is_integer() else key).strip()

    return [" ".join(map(written, row)) for row in keys.itertuples(index=False)]


def find_keys(cells: pd.DataFrame, times: pd.Series | None, reading: Reading) -> list[str]:
    """The columns that tell a long table's series apart. `cells` lacks those of the time."""
    if reading.id_column is not None:
        if reading.id_column != "none" and reading.id_column not in cells.columns:
            known = listed(list(cells.columns))
            raise DataError(f"--id-column {reading.id_column!r} is not among the columns: {known}")
        return [] if reading.id_column == "none" else [reading.id_column]
    known = reading.hints.get("keys", [])
    is_there = known and {*known} < {*cells.columns}
    if is_there and (times is None or not cells[known].assign(**{"": times}).duplicated().any()):
        return list(known)
    if times is None or cells.shape[1] < 2:
        return []
    if "unique_id" in cells.columns and 1 < cells["unique_id"].nunique() < len(cells) / 2:
        return ["unique_id"]
    if times.nunique() > 0.8 * len(times):
        return []
    labels = _labels(cells, reading)
    candidates = [name for name in cells.columns if _ID_NAME.fullmatch(name) or name in labels]
    candidates.sort(key=lambda name: not _ID_NAME.fullmatch(name))
    candidates += [name for name in cells.columns[:2] if cells[name].dtype.kind in "iu"]
    candidates = [name for name in candidates if name in labels or not _PART.fullmatch(name)]
    table = pd.DataFrame({"": pd.factorize(times)[0]})
    repeats, keys = table.duplicated().sum(), list[str]()
    for name in dict.fromkeys(candidates):
        table[name] = pd.factorize(cells[name])[0]
        left = table[["", *keys, name]].duplicated().sum()
        count = len(table[[*keys, name]].drop_duplicates())
        # A column of values would tell the rows apart too, but into series of a few rows each.
        least = 2 if name in labels or _ID_NAME.fullmatch(name) else max(times.nunique() / 2, 2)
        if left < repeats and len(table) / count >= least and repeats > 0.02 * len(table):
            repeats, keys = left, [*keys, name]
    return keys if repeats <= 0.1 * len(table) and len(keys) < cells.shape[1] else []


@dataclass
class LongLayout:
    """How a long table's series are named as columns.

    Attributes:
        keys: A row for each series.
        columns: For each wide column's name, its series and the name of its value.
    """

    keys: pd.DataFrame
    columns: dict[str, tuple[int, str]]


def series_of(keys: pd.DataFrame) -> np.ndarray:
    """Each row's series, numbered in the order of their first rows."""
    texts = {name: as_text(keys[name]) for name in text_columns(keys)}
    keys = keys.assign(**texts).replace("[\u00a0\u2007\u202f]", " ", regex=True)
    if (absent := keys.isna()).any(axis=None):
        row, place = np.argwhere(absent.to_numpy())[0]
        raise DataError(f"row {keys.index[row]}, column {quoted(keys.columns[place])}: no series")
    return keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()


def long_layout(keys: pd.DataFrame, series: np.ndarray, values: Sequence[str]) -> LongLayout:
    firsts = keys.iloc[np.unique(series, return_index=True)[1]]
    check_cells(1, len(firsts) * len(values))
    columns = {
        name if len(values) == 1 else f"{value} {name}": (place, value)
        for place, name in enumerate(_joined(firsts))
        for value in values
    }
    if len(columns) < len(firsts) * len(values):
        raise DataError(f"two series get the same name from {listed(list(keys.columns))}")
    return LongLayout(firsts, columns)


def is_measured(column: pd.Series, reading: Reading) -> bool:
    """For a column of text."""
    return not (is_words(column, reading.markers) or holds_dates(column) or holds_clocks(column))
