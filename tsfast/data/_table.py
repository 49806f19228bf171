"""From a table of raw cells to a regular series: shape, time, numbers and calendar, in turn."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfast.data import _folds, _grid, _shapes
from tsfast.data._dates import in_zone
from tsfast.data._files import Raw
from tsfast.data._numbers import note_likely_markers, text_columns, to_numbers, value_of
from tsfast.data._options import Reading
from tsfast.data._problems import DataError, check_cells, listed, quoted
from tsfast.data._times import Roles, find_time, to_times
from tsfast.data.writer import FORMULA_START

_COUNTER_NAME = re.compile(r"no\.?|nr\.?|#|id|index|row|rownames|t|step", re.IGNORECASE)
_SUMMARY_NAME = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean|min|max)\W*", re.I)


class Table(NamedTuple):
    frame: pd.DataFrame
    frequency: str | None
    long: _shapes.LongLayout | None


def tidy(raw: Raw, reading: Reading) -> Table:
    noted = len(reading.notes)
    cells, unnamed = _with_unique_names(raw.cells, reading.notes)
    if cells.empty:
        raise DataError("it has no rows of numbers")
    unnamed = unnamed if raw.has_header else []
    roles = {} if reading.transpose else find_time(cells, unnamed, reading)
    is_free = reading.transpose is None and reading.time_column is None
    if is_free and not reading.columns and _shapes.has_steps_in_rows(cells, roles):
        cells = _shapes.transposed(cells, Reading(missing=reading.missing))
        (cells, unnamed), roles = _with_unique_names(cells, reading.notes), {"stamp": "time"}
    if reading.transpose or (is_free and not roles and _shapes.has_series_in_rows(cells, reading)):
        cells, unnamed = _with_unique_names(_shapes.transposed(cells, reading), reading.notes)
        roles = {"stamp": "time"} if cells.columns[0] == "time" else {}
        raw = raw._replace(has_header=True)
    cells = _without_summaries(cells, reading)
    times = to_times(cells, roles, reading) if roles else None
    counters = _row_counters(cells, unnamed, "year" in roles)
    cells = cells.drop(columns=list(roles.values()))
    if times is not None and not times.is_unique:
        kept = _without_duplicates(cells.drop(columns=counters, errors="ignore"), times, reading)
        cells, times = cells[kept], times[kept]
    keys = cells[_shapes.find_keys(cells, times, reading)]
    if keys.shape[1] and cells.columns[0] in unnamed and cells.dtypes.iloc[0].kind == "i":
        counters = [cells.columns[0]]
    elif not keys.shape[1] and _is_a_cycle(times, roles) and reading.time_column is None:
        del reading.notes[noted:]
        return tidy(raw, dataclasses.replace(reading, time_column="none"))
    cells = cells.drop(columns=keys.columns)
    series = _shapes.series_of(keys) if keys.shape[1] else None
    if times is not None and reading.timezone and pd.api.types.is_datetime64_any_dtype(times):
        times = in_zone(times, reading.timezone, series)
    if times is not None and times.name in unnamed:
        times = times.rename("time")
    if not raw.has_header:
        cells.columns = pd.Index([str(place) for place in range(cells.shape[1])])
    names_series = series is not None and not _are_among(reading.columns or (), cells.columns)
    wanted = None if names_series else reading.columns
    values, names = _values(cells, wanted, counters, raw, reading)
    if not names:
        is_long = series is not None or (times is not None and not times.is_unique)
        raise DataError(
            "it is a long table with no values: " * is_long + "it has no column of numbers"
        )
    may_unfold = reading.transpose is None and wanted is None
    if may_unfold and (grid := _folds.unfolded(values, names, times, reading)):
        (values, rows, times), names = grid, ["value"]
        keys = keys.iloc[rows].set_axis(times.index)
        series = None if series is None else series[rows]
    if series is None:
        table = _on_grid(values, names, times, reading)
    else:
        table = _widened(values, names, times, keys, series, reading)
    if names_series and reading.columns:
        table = table._replace(
            frame=table.frame[find_columns(reading.columns, list(table.frame.columns))]
        )
    absent = np.isnan(table.frame.to_numpy())
    if absent.any():
        where = listed(list(table.frame.columns[absent.any(0)]))
        reading.notes.append(f"{absent.sum()} value(s) are missing, in {where}")
    return table


def _is_a_cycle(times: pd.Series | None, roles: Roles) -> bool:
    """Such as a column of the hour or the year beside no other of the time. That is a value."""
    if times is None or (roles.keys() & {"month", "day_of_year"} and "year" not in roles):
        return times is not None and not times.is_unique
    return times.dtype.kind == "f" and times.nunique() <= 0.75 * len(times)


def _with_unique_names(cells: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Drop columns with neither name nor content. Also return the names given to nameless ones."""
    prefix = re.compile(rf"^'(?={FORMULA_START})|^Unnamed: \d+$")
    given = [prefix.sub("", name.strip()) for name in cells.columns]
    keep = np.array([bool(name) for name in given], bool)
    if not keep.all():
        keep[~keep] = cells.loc[:, ~keep].notna().to_numpy().any(axis=0)
    names: dict[str, None] = {}
    unnamed = []
    for place, own in enumerate(name for name, kept in zip(given, keep, strict=True) if kept):
        name = own or f"column {place + 1}"
        while name in names:
            name = f"{name} ({place + 1})"
        if not own:
            unnamed.append(name)
        elif name != own:
            notes.append(f"renamed a second column {quoted(own)} to {quoted(name)}")
        names[name] = None
    return cells.loc[:, keep].set_axis(list(names), axis=1), unnamed


def _without_summaries(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Last rows such as "Total", if their numbers bear the name out."""
    labels = cells[text_columns(cells.iloc[:, :3])].tail(5).to_numpy(object)
    is_named = [any(_SUMMARY_NAME.fullmatch(str(cell)) for cell in row) for row in labels]
    count = [*reversed(is_named), False].index(False)
    for name in cells.columns[:20] if 0 < count < len(cells) - 1 else ():
        values = cells[name].map(lambda cell: value_of(str(cell))).to_numpy(float)
        body = values[:-count][~np.isnan(values[:-count])]
        summaries = (body.sum(), body.mean(), body.min(), body.max()) if len(body) else ()
        if np.isclose(values[-count], summaries, rtol=2e-3).any():
            reading.notes.append(f"left out the last {count} row(s), which sum up the others")
            return cells.iloc[:-count]
    return cells


def _row_counters(cells: pd.DataFrame, unnamed: list[str], may_be_named: bool) -> list[str]:
    """The first column, if it only numbers the rows."""
    name = cells.columns[0]
    if name not in unnamed and not (may_be_named and _COUNTER_NAME.fullmatch(name)):
        return []
    steps = pd.to_numeric(cells[name].drop_duplicates(), errors="coerce").diff().iloc[1:]
    return [name] if (steps.abs() == 1).all() and 2 * len(steps) >= len(cells) - 1 else []


def _without_duplicates(cells: pd.DataFrame, times: pd.Series, reading: Reading) -> pd.Series:
    """Which rows to keep. The hour that autumn repeats may have equal values, and is no copy."""
    repeated = times.duplicated(keep=False)
    copies = cells.loc[repeated].assign(**{"": times[repeated]}).duplicated()
    if pd.api.types.is_datetime64_dtype(times):
        at = times[repeated].dt
        is_autumn = (100 * at.month + at.day).between(1025, 1107) | (at.month == 4) & (at.day <= 7)
        copies &= ~(is_autumn & (at.day_of_week == 6) & at.hour.between(1, 3)) | (copies.sum() > 60)
    if copies.any():
        reading.notes.append(
            f"dropped {copies.sum()} exact duplicate row(s), starting with row {copies.idxmax()}"
        )
    return ~copies.reindex(times.index, fill_value=False)


def _values(
    cells: pd.DataFrame, wanted: list[str] | None, counters: list[str], raw: Raw, reading: Reading
) -> tuple[np.ndarray, list[str]]:
    if wanted is not None:
        cells = cells[find_columns(wanted, list(cells.columns))]
    else:
        others = [n for n in text_columns(cells) if not _shapes.is_measured(cells[n], reading)]
        if others := others + [
            name for name in counters if name in cells.columns.difference(others)
        ]:
            reading.notes.append(f"left out columns that hold no measurements: {listed(others)}")
            cells = cells.drop(columns=others)
    values = to_numbers(cells, reading, raw.delimiter)
    keep = ~np.isnan(values).all(0) | (wanted is not None)
    if not keep.all():
        reading.notes.append(f"left out empty columns: {listed(list(cells.columns[~keep]))}")
        values = values[:, keep]
    names = list(cells.columns[keep])
    note_likely_markers(values, names, reading.notes)
    return values, names


def _on_grid(
    values: np.ndarray, names: list[str], times: pd.Series | None, reading: Reading
) -> Table:
    if times is None:
        return Table(pd.DataFrame(values, columns=names, copy=False), None, None)
    grid = _grid.regularise(times, len(names), reading.notes, reading.hints.get("frequency"))
    regular = np.full((len(grid.steps), len(names)), np.nan, order="F")
    regular[grid.places] = values
    return Table(pd.DataFrame(regular, grid.steps, names, copy=False), grid.frequency, None)


def _widened(
    values: np.ndarray,
    names: list[str],
    times: pd.Series | None,
    keys: pd.DataFrame,
    series: np.ndarray,
    reading: Reading,
) -> Table:
    layout, reading.found["keys"] = _shapes.long_layout(keys, series, names), list(keys.columns)
    if times is None:
        times = pd.Series(series, keys.index).groupby(series).cumcount().rename("step")
    if (again := pd.DataFrame({"time": times, "series": series}).duplicated()).any():
        _grid.check_unique(times[series == series[again.to_numpy().argmax()]], "repeats")
    distinct = times.drop_duplicates().sort_values()
    check_cells(len(distinct), len(layout.columns))
    expected = reading.hints.get("frequency")
    grid = _grid.regularise(distinct, len(layout.columns), reading.notes, expected)
    wide = np.full((len(grid.steps), len(layout.keys), len(names)), np.nan)
    wide[grid.places[pd.Index(distinct).get_indexer(pd.Index(times))], series] = values
    reading.notes.append(
        f"made a column of each of the {len(layout.keys)} series in {listed(list(keys.columns))}"
    )
    frame = pd.DataFrame(wide.reshape(len(wide), -1), grid.steps, list(layout.columns), copy=False)
    return Table(frame, grid.frequency, layout)


def _loosely(name: str) -> str:
    return " ".join(name.lstrip("#").split()).casefold()


def _are_among(wanted: Sequence[str], names: pd.Index) -> bool:
    return {_loosely(str(name)) for name in wanted} <= set(map(_loosely, names))


def find_columns(wanted: Sequence[str], names: list[str]) -> list[str]:
    """The columns with these names. Case and surrounding spaces matter only to break a tie."""
    exact, loose = set(names), {_loosely(name): name for name in reversed(names)}
    found = [n if n in exact else loose.get(_loosely(n)) for n in map(str, wanted)]
    if absent := [str(name) for name, match in zip(wanted, found, strict=True) if match is None]:
        raise DataError(f"there is no column {listed(absent)}; the columns are {listed(names)}")
    if not found or len(set(found)) < len(found):
        raise DataError(f"name each column once, and at least one; got {list(wanted)}")
    return [name for name in found if name is not None]
