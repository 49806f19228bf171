"""The regular grid that a column of times lies on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from tsfast.data import _calendars, _schedules
from tsfast.data._calendars import Calendar
from tsfast.data._problems import DataError, check_cells, first_row, quoted
from tsfast.data._schedules import commonest

# Filling gaps may make a series this many times longer, plus this many rows.
MAX_GROWTH, FREE_ROWS = 10, 1000
# A time may miss its grid by this share of a step.
JITTER = 0.1
# At least this share of the dates must be exact, if holidays have moved the others.
_LEAST_EXACT = 0.55


class Grid(NamedTuple):
    """An index without gaps, the place of each given time in it, and its calendar's name."""

    steps: pd.Index
    places: np.ndarray
    frequency: str | None = None


def is_gapless(times: pd.Series) -> bool:
    index = pd.DatetimeIndex(times.dropna().sort_values())
    if len(index) < 3 or not index.is_unique:
        return False
    months = np.diff(12 * index.year + index.month)
    is_monthly = index.day.nunique() == 1 and months.min() == months.max() > 0
    return is_monthly or _schedules.inferred(index) is not None


def regularise(
    times: pd.Series, columns: int, notes: list[str], expected: str | None = None
) -> Grid:
    """The `expected` calendar serves if the times are on it, which a short file may not show."""
    check_unique(times, "repeats")
    if not times.is_monotonic_increasing:
        newest_first = times.is_monotonic_decreasing
        notes.append(
            "reversed the rows, newest last" if newest_first else "sorted the rows by time"
        )
    in_order = times.sort_values()
    if pd.api.types.is_datetime64_any_dtype(times):
        index, places, frequency = _dated_grid(in_order, columns, notes, expected)
    else:
        index, places, frequency = _numbered_grid(in_order, columns, notes)
    if gaps := len(index) - len(times):
        first = index[places[(np.diff(places) > 1).argmax()] + 1]
        notes.append(f"added {gaps} empty row(s) for gaps in time, the first at {first}")
    places = pd.Series(places, in_order.index)[times.index].to_numpy()
    return Grid(index.rename(times.name), places, frequency)


def check_unique(times: pd.Series, verb: str) -> None:
    if not times.is_unique:
        row = first_row(times.duplicated())
        time, earlier = times[row], (times == times[row]).idxmax()
        may_be_autumn = (
            isinstance(time, pd.Timestamp) and time.tz is None and time.hour in (1, 2, 3)
        )
        hint = "; if the clocks went back then, pass --timezone" if may_be_autumn else ""
        if times.nunique() < 0.75 * len(times) - 2:
            hint = "; if the table holds several series, name their column with --id-column"
        raise DataError(
            f"row {row}, column {quoted(times.name)}: the time {time} {verb} row {earlier}{hint}"
        )


def _check_length(length: float, times: pd.Series, columns: int) -> None:
    if length > MAX_GROWTH * len(times) + FREE_ROWS:
        at = int(times.diff().iloc[1:].argmax())
        raise DataError(
            f"rows {times.index[at]} and {times.index[at + 1]}, column {quoted(times.name)}: the "
            f"gap from {times.iloc[at]} to {times.iloc[at + 1]} would grow {len(times):,} rows to "
            f"{length:,.0f}, past the limit of {MAX_GROWTH} times; correct the stray time"
        )
    check_cells(int(length), columns)


def _places(
    elapsed: np.ndarray, step: Any, shown: Any, times: pd.Series, columns: int, notes: list[str]
) -> np.ndarray:
    """The nearest multiples of `step`, which is `shown` in messages."""
    exact = elapsed / step
    _check_length(exact[-1] + 1, times, columns)
    misses = (exact + 0.5) % 1 - 0.5
    if np.abs(misses).max() > JITTER:
        at = int((np.abs(misses - np.median(misses)) > JITTER / 2).argmax())
        raise DataError(
            f"row {times.index[at]}, column {quoted(times.name)}: {times.iloc[at]} is off the "
            f"usual step of {shown}; resample the data, or pass --time-column none to count rows"
        )
    places = exact.round().astype(np.int64)
    if (np.diff(places) == 0).any():
        nearest = times.iloc[np.searchsorted(places, places)]
        check_unique(nearest.set_axis(times.index), "is within a moment of")
    if moved := int((np.abs(misses) > 1e-6).sum()):
        notes.append(f"moved {moved} time(s) slightly, onto the usual step of {shown}")
    return places


def _numbered_grid(times: pd.Series, columns: int, notes: list[str]) -> Grid:
    values = times.to_numpy(float)
    step = float(f"{commonest(np.diff(values).round(9)):.9g}") if len(values) > 1 else 1.0
    places = _places(values - values[0], step, f"{step:g}", times, columns, notes)
    if step % 1 == 0 and values[0] % 1 == 0:
        start, stride = int(values[0]), int(step)
        return Grid(pd.RangeIndex(start, start + stride * (int(places[-1]) + 1), stride), places)
    return Grid(pd.Index((values[0] + step * np.arange(places[-1] + 1)).round(9)), places)


def _dated_grid(times: pd.Series, columns: int, notes: list[str], expected: str | None) -> Grid:
    given = pd.DatetimeIndex(times).as_unit("us")
    if len(given) == 1:
        return Grid(given, np.zeros(1, np.int64))
    wall = given.tz_localize(None)
    step = pd.Timedelta(commonest(np.diff(wall)))
    if (calendar := _calendars.named(expected) if expected else None) is not None:
        is_near = (wall[-1] - wall[0]) / calendar.mean_step < MAX_GROWTH * len(wall) + FREE_ROWS
        grid = _on_best([calendar], given, columns) if is_near else None
        if grid is not None and commonest(np.diff(grid.places)) == 1:
            return grid
    if (wall - wall.normalize()).nunique() == 1 and step > pd.Timedelta(0):
        _check_length((wall[-1] - wall[0]) / step, times, columns)
        if grid := _on_best(list(_schedules.of_days(wall, step)), given, columns):
            return grid
    elif wall.is_unique and (hours := _schedules.opening_hours(wall, step)):
        grid = _on_best([hours], given, columns)
        if grid is not None:
            notes.append(f"took the hours without rows as closed, and the calendar as {hours.name}")
            return grid
    try:
        return _even_grid(given, times, columns, notes)
    except DataError:
        if (grid := _roughly_monthly(given, notes)) is None:
            raise
        return grid


def _roughly_monthly(given: pd.DatetimeIndex, notes: list[str]) -> Grid | None:
    """Such as a meter's readings. Each keeps its date."""
    months = (given[1:] - given[:-1]).to_numpy() / _calendars.DAY / 30.44
    step = round(float(np.median(months)))
    steps = (months / max(step, 1)).round().astype(np.int64)
    if not step or steps.min() < 1 or (np.abs(months - steps * step) > 0.3 * step**0.5).any():
        return None
    places, frequency = np.append(0, steps.cumsum()), f"{step} month(s)"
    days = np.interp(np.arange(places[-1] + 1), places, np.append(0, months.cumsum()) * 30.44)
    dates = pd.Series(given[0] + pd.to_timedelta(days.round(), unit="D").as_unit("us"))
    dates.iloc[places] = given
    notes.append(f"the dates are about {frequency} apart, so each is one step")
    return Grid(pd.DatetimeIndex(dates), places, frequency) if steps.mean() < 1.5 else None


def _on_best(calendars: list[Calendar], given: pd.DatetimeIndex, columns: int) -> Grid | None:
    """The first that has every date, or else the one that has most and is close to the rest."""
    first, last = given[0], given[-1]
    for calendar in calendars:
        check_cells(int((last - first) / calendar.mean_step), columns)
        index = calendar.between(first, last)
        if ((places := index.get_indexer(given)) >= 0).all():
            return Grid(index, places, calendar.name)
    best, most = None, _LEAST_EXACT
    for calendar in calendars:
        slack = calendar.slack
        index = calendar.between(first - slack, last + slack) if slack else given[:0]
        if len(index) < 2 or (exact := given.isin(index).mean()) <= most:
            continue
        places = index.get_indexer(given, method="nearest", tolerance=slack)
        if places.min() >= 0 and np.diff(places).min() > 0:
            dates = pd.Series(index)
            dates.iloc[places] = given
            index = pd.DatetimeIndex(dates.iloc[places[0] : places[-1] + 1])
            best, most = Grid(index, places - places[0], calendar.name), exact
    return best


def _even_grid(given: pd.DatetimeIndex, times: pd.Series, columns: int, notes: list[str]) -> Grid:
    elapsed = (given - given[0]).to_numpy()
    step = pd.Timedelta(commonest(np.diff(elapsed)))
    if (elapsed % step.to_numpy()).any():  # A logger's clock wanders around a round step.
        typical = pd.Timedelta(np.median(np.diff(elapsed).astype(np.int64)), unit="us")
        units = (unit for unit in ("h", "min", "s", "ms") if typical >= pd.Timedelta(0.95, unit))
        rounded = typical.round(next(units, "us"))
        step = rounded if abs(rounded - typical) < JITTER * typical / 2 else typical
    frequency = to_offset(step)
    places = _places(elapsed, step.to_numpy(), frequency.freqstr, times, columns, notes)
    index = pd.date_range(given[0], periods=places[-1] + 1, freq=frequency, unit="us")
    return Grid(index, places, frequency.freqstr)
