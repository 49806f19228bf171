"""Which calendars a series of times might follow."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from tsfast.data._calendars import DAY, Calendar, DaysOfMonth, Offset, OpeningHours

_LEAST_CLOSURE = pd.Timedelta(hours=4)  # A shorter break is a gap in the data.
_LEAST_FILLED = 0.7


def commonest(values: Any) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def inferred(index: pd.DatetimeIndex) -> Any:
    with warnings.catch_warnings():  # Whether pandas returns a string or an offset is all one here.
        warnings.simplefilter("ignore")
        return pd.infer_freq(index) if len(index) >= 3 else None


def of_days(days: pd.DatetimeIndex, step: pd.Timedelta) -> Iterator[Calendar]:
    """For a series of whole days whose commonest step is `step`, the coarsest first."""
    if exact := inferred(days):
        yield Offset(to_offset(exact))
    of_month = np.where(days.is_month_end, 31, days.day)
    if step >= 26 * DAY and (months := int(commonest(np.diff(12 * days.year + days.month)))):
        for kind in (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd):
            yield Offset(kind(months))
        yield Offset(pd.DateOffset(months=months))
        if months == 1:
            yield DaysOfMonth((int(commonest(of_month)),))
    if step.days % 7 == 0:
        yield Offset(offsets.Week(step.days // 7, weekday=int(commonest(days.day_of_week))))
    if step == DAY:
        weekdays = set(days.day_of_week)
        if max(weekdays) < 5 and days[-1] - days[0] >= 5 * DAY:
            yield Offset(offsets.BDay())
        elif len(weekdays) < 7 and days[-1] - days[0] >= 28 * DAY:
            mask = "".join(str(int(day in weekdays)) for day in range(7))
            yield Offset(offsets.CustomBusinessDay(weekmask=mask))
    yield Offset(offsets.Day(step.days))
    if 9 * DAY <= step <= 20 * DAY:
        counts = pd.Series(of_month).value_counts()
        usual = sorted(map(int, counts.index[: 2 if step > 11 * DAY else 3]))
        if len(usual) == 2 and usual[0] == 1 and usual[1] < 28:
            yield Offset(offsets.SemiMonthBegin(day_of_month=usual[1]))
        elif len(usual) == 2 and usual[1] == 31 and usual[0] < 28:
            yield Offset(offsets.SemiMonthEnd(day_of_month=usual[0]))
        yield DaysOfMonth(tuple(usual))


def opening_hours(wall: pd.DatetimeIndex, step: pd.Timedelta) -> OpeningHours | None:
    """If the series is closed for the same hours of each day, or the same days of each week."""
    days = wall.normalize()
    clocks, places, counts = np.unique(
        (wall - days).to_numpy(), return_inverse=True, return_counts=True
    )
    if step >= DAY or np.median(counts) < 2:
        return None
    seen = np.zeros((7, len(clocks)), bool)
    seen[days.day_of_week, places] = True
    weeks, least = (wall[-1] - wall[0]) / (7 * DAY), max(_LEAST_CLOSURE, step) + step
    has_nights = np.diff(clocks, append=clocks[0] + DAY.to_numpy()).max() >= least
    is_open = np.ones_like(seen)
    if weeks >= 3:  # Enough to tell each day's own hours.
        is_open = _without_short_breaks(seen, clocks, least)
    elif not seen[5:].any() and (has_nights or (np.diff(wall) > 2 * DAY).sum() >= 2):
        is_open[5:] = False
    is_filled = len(wall) >= _LEAST_FILLED * weeks * is_open.sum()
    if not is_filled or (is_open.all() and not has_nights):
        return None
    return OpeningHours(step, [clocks[row] for row in is_open])


def _without_short_breaks(seen: np.ndarray, clocks: np.ndarray, least: pd.Timedelta) -> np.ndarray:
    """A time of the week that has no row is open, if rows come shortly before and after it."""
    week = (7 * DAY).to_numpy()
    times = np.add.outer(np.arange(7) * DAY.to_numpy(), clocks)
    known = np.concatenate([times[seen] - week, times[seen], times[seen] + week])
    after = np.searchsorted(known, times)
    return seen | (known[after] - known[after - 1] < least.to_numpy())
