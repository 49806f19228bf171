"""What follows from a regular index: its frequency, its season and its future."""

import math
import re

import numpy as np
import pandas as pd

from tsfast.data import _calendars, _grid
from tsfast.data._calendars import DAY


def frequency_of(index: pd.Index) -> str | None:
    """The calendar's name, such as pandas's `"W-TUE"`, or None if the index has no dates."""
    if not isinstance(index, pd.DatetimeIndex):
        return None
    if index.freq is not None:
        return _calendars.Offset(index.freq).name
    return _grid.regularise(pd.Series(index), 1, []).frequency


def _step(index: pd.Index) -> pd.Timedelta | None:
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return None
    return pd.Series(index[:100]).diff().median()


def step_seconds(index: pd.Index) -> float | None:
    step = _step(index)
    return None if step is None else step.total_seconds()


def season_of(index: pd.Index) -> int:
    """The steps in a day, or else in a week, or else in a year. Without dates it is 1."""
    step = _step(index)
    if step is None:
        return 1
    dates = pd.DatetimeIndex(index)
    if step == DAY:
        return len(set(dates[:100].day_of_week))
    if step < DAY and dates.freq is None:
        return int(dates.normalize().value_counts().mode().max())
    if DAY < step < 20 * DAY and re.match("SM|day", frequency_of(dates) or ""):
        return 24 if step > 11 * DAY else 36
    return max(round((DAY if step < DAY else 365.25 * DAY) / step), 1)


def following(index: pd.Index, count: int, frequency: str | None = None) -> pd.Index:
    """The `count` steps after the end of `index`. `frequency` is its calendar, if that is known."""
    if not isinstance(index, pd.DatetimeIndex):
        step = index[1] - index[0] if len(index) > 1 else 1
        return pd.Index((index[-1] + step * np.arange(1, count + 1)).round(9), name=index.name)
    if index.freq is not None:
        times = pd.date_range(index[-1], periods=count + 1, freq=index.freq, unit=index.unit)
        return times[1:].rename(index.name)
    calendar = _calendars.named(frequency or frequency_of(index) or "C")
    if calendar is None:
        raise ValueError("one dated row does not tell the step to the next")
    slack = calendar.slack * int("month(s)" not in calendar.name)  # That has no fixed day.
    end = index[-1] + DAY * math.ceil(1.1 * (count + 2) * calendar.mean_step / DAY + 8)
    return calendar.between(index[-1] - slack, end)[1 : count + 1].rename(index.name)


def subdivided(index: pd.Index, ratio: int) -> pd.Index:
    """`ratio` evenly spaced times for each step of `index`, within its opening hours."""
    lengths, step = pd.Series(index.append(following(index, 1))[1:] - index), _step(index)
    if step is not None and step < DAY:
        lengths = lengths.where(lengths < step, step)
    parts = np.tile(np.arange(ratio), len(index))
    return (index.repeat(ratio) + pd.Index(lengths).repeat(ratio) / ratio * parts).rename(
        index.name
    )


def calendar_features(index: pd.Index) -> np.ndarray:
    """`[rows, 4]` from -0.5 to 0.5: the hour, and the day of the week, the month and the year."""
    if not isinstance(index, pd.DatetimeIndex):
        raise ValueError("calendar features need a time column with dates, and the data has none")
    shares = (
        index.hour / 23,
        index.day_of_week / 6,
        (index.day - 1) / 30,
        (index.day_of_year - 1) / 365,
    )
    return (np.stack(shares, axis=1) - 0.5).astype(np.float32)
