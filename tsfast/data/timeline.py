"""What follows from a regular index: its frequency, its season and its future."""

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)


def frequency_of(index: pd.Index) -> str | None:
    """A pandas frequency such as `"h"` or `"W-TUE"`, or None if the index has no dates."""
    frequency = getattr(index, "freq", None)
    if type(frequency) is pd.DateOffset:
        return f"{frequency.kwds['months']} month(s)"
    return None if frequency is None else str(frequency.freqstr)


def _step(index: pd.Index) -> pd.Timedelta | None:
    if frequency_of(index) is None or len(index) < 2:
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
    if step == _DAY:
        return len(set(pd.DatetimeIndex(index[:100]).day_of_week))
    return max(round((_DAY if step < _DAY else 365.25 * _DAY) / step), 1)


def following(index: pd.Index, count: int) -> pd.Index:
    """The `count` steps after the end of `index`."""
    if isinstance(index, pd.DatetimeIndex):
        if index.freq is None:
            raise ValueError("one dated row does not tell the step to the next")
        return pd.date_range(index[-1], periods=count + 1, freq=index.freq, name=index.name)[1:]
    step = index[1] - index[0] if len(index) > 1 else 1
    return pd.Index((index[-1] + step * np.arange(1, count + 1)).round(9), name=index.name)


def subdivided(index: pd.Index, ratio: int) -> pd.Index:
    """`ratio` evenly spaced times for each step of `index`."""
    starts = index.repeat(ratio)
    ends = index.append(following(index, 1))[1:].repeat(ratio)
    parts = np.tile(np.arange(ratio), len(index))
    return (starts + (ends - starts) / ratio * parts).rename(index.name)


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
