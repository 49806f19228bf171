"""The regular grid that a column of times lies on."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from tsfast.data._problems import DataError, check_cells, first_row, quoted

# Filling gaps may make a series this many times longer, plus this many rows.
MAX_GROWTH, FREE_ROWS = 10, 1000
# A time may miss its grid by this share of a step.
JITTER = 0.1
_DAY = pd.Timedelta(days=1)


def _inferred(index: pd.DatetimeIndex) -> Any:
    with warnings.catch_warnings():  # Whether pandas returns a string or an offset is all one here.
        warnings.simplefilter("ignore")
        return pd.infer_freq(index) if len(index) >= 3 else None


def is_gapless(times: pd.Series) -> bool:
    index = pd.DatetimeIndex(times.dropna().sort_values())
    if len(index) < 3 or not index.is_unique:
        return False
    months = np.diff(12 * index.year + index.month)
    is_monthly = index.day.nunique() == 1 and months.min() == months.max() > 0
    return is_monthly or _inferred(index) is not None


def regularise(times: pd.Series, columns: int, notes: list[str]) -> tuple[pd.Index, np.ndarray]:
    """An index without gaps, and the place of each of `times` in it."""
    _check_unique(times, "repeats")
    if not times.is_monotonic_increasing:
        newest_first = times.is_monotonic_decreasing
        notes.append(
            "reversed the rows, newest last" if newest_first else "sorted the rows by time"
        )
    in_order = times.sort_values()
    is_dated = pd.api.types.is_datetime64_any_dtype(times)
    index, places = (_dated_grid if is_dated else _numbered_grid)(in_order, columns, notes)
    if gaps := len(index) - len(times):
        first = index[places[(np.diff(places) > 1).argmax()] + 1]
        notes.append(f"added {gaps} empty row(s) for gaps in time, the first at {first}")
    return index.rename(times.name), pd.Series(places, in_order.index)[times.index].to_numpy()


def _check_unique(times: pd.Series, verb: str) -> None:
    if not times.is_unique:
        row = first_row(times.duplicated())
        time, earlier = times[row], (times == times[row]).idxmax()
        may_be_autumn = (
            isinstance(time, pd.Timestamp) and time.tz is None and time.hour in (1, 2, 3)
        )
        hint = "; if the clocks went back then, pass --timezone" if may_be_autumn else ""
        raise DataError(
            f"row {row}, column {quoted(times.name)}: the time {time} {verb} row {earlier}{hint}"
        )


def _commonest(steps: np.ndarray) -> Any:
    values, counts = np.unique(steps, return_counts=True)
    return values[counts.argmax()]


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
        _check_unique(nearest.set_axis(times.index), "is within a moment of")
    if moved := int((np.abs(misses) > 1e-6).sum()):
        notes.append(f"moved {moved} time(s) slightly, onto the usual step of {shown}")
    return places


def _numbered_grid(times: pd.Series, columns: int, notes: list[str]) -> tuple[pd.Index, np.ndarray]:
    values = times.to_numpy(float)
    step = float(f"{_commonest(np.diff(values).round(9)):.9g}") if len(values) > 1 else 1.0
    places = _places(values - values[0], step, f"{step:g}", times, columns, notes)
    if step % 1 == 0 and values[0] % 1 == 0:
        start, stride = int(values[0]), int(step)
        return pd.RangeIndex(start, start + stride * (int(places[-1]) + 1), stride), places
    return pd.Index((values[0] + step * np.arange(places[-1] + 1)).round(9)), places


def _dated_grid(times: pd.Series, columns: int, notes: list[str]) -> tuple[pd.Index, np.ndarray]:
    given = pd.DatetimeIndex(times).as_unit("us")
    if len(given) == 1:
        return given, np.zeros(1, np.int64)
    wall = given.tz_localize(None)
    if (wall - wall.normalize()).nunique() == 1:
        step = pd.Timedelta(_commonest(np.diff(wall)))
        _check_length((wall[-1] - wall[0]) / step, times, columns)
        for frequency in _calendar_frequencies(wall, step):
            index = pd.date_range(given[0], given[-1], freq=frequency, unit="us")
            if ((places := index.get_indexer(given)) >= 0).all():
                return index, places
    elapsed = (given - given[0]).to_numpy()
    step = pd.Timedelta(_commonest(np.diff(elapsed)))
    if (elapsed % step.to_numpy()).any():  # A logger's clock wanders around a round step.
        typical = pd.Timedelta(np.median(np.diff(elapsed).astype(np.int64)), unit="us")
        units = (unit for unit in ("h", "min", "s", "ms") if typical >= pd.Timedelta(0.95, unit))
        rounded = typical.round(next(units, "us"))
        step = rounded if abs(rounded - typical) < JITTER * typical / 2 else typical
    frequency = to_offset(step)
    places = _places(elapsed, step.to_numpy(), frequency.freqstr, times, columns, notes)
    return pd.date_range(given[0], periods=places[-1] + 1, freq=frequency, unit="us"), places


def _calendar_frequencies(days: pd.DatetimeIndex, step: pd.Timedelta) -> list[Any]:
    """Candidates for a series of whole days, the coarsest first."""
    found: list[Any] = []
    if exact := _inferred(days):
        found.append(exact)
    if step >= 26 * _DAY and (months := int(_commonest(np.diff(12 * days.year + days.month)))):
        anchored = (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd)
        found += [*(kind(months) for kind in anchored), pd.DateOffset(months=months)]
    if step.days % 7 == 0:
        found.append(offsets.Week(step.days // 7, weekday=days[0].weekday()))
    if step == _DAY:
        weekdays = set(days.day_of_week)
        if max(weekdays) < 5 and days[-1] - days[0] >= 5 * _DAY:
            found.append(offsets.BDay())
        elif len(weekdays) < 7 and days[-1] - days[0] >= 28 * _DAY:
            mask = "".join(str(int(day in weekdays)) for day in range(7))
            found.append(offsets.CustomBusinessDay(weekmask=mask))
    return [*found, offsets.Day(step.days)]
