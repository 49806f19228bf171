"""The calendars that a series can follow. A calendar's name is all that has to be stored of it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

DAY = pd.Timedelta(days=1)
_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_EPOCH = pd.Timestamp(2001, 1, 1)


class Calendar:
    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def mean_step(self) -> pd.Timedelta:
        raise NotImplementedError

    @property
    def slack(self) -> pd.Timedelta:
        """How far a weekend or a holiday may move a date."""
        days = self.mean_step / DAY
        return DAY * (0 if days < 7 else 3 if days < 14 else 4)

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        raise NotImplementedError


@dataclass(frozen=True)
class Offset(Calendar):
    """One of pandas's."""

    offset: Any

    @property
    def name(self) -> str:
        if type(self.offset) is pd.DateOffset:
            return f"{self.offset.kwds['months']} month(s)"
        return str(self.offset.freqstr)

    @property
    def mean_step(self) -> pd.Timedelta:
        start = _EPOCH + self.offset
        return (start + 10 * self.offset - start) / 10

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        return pd.date_range(first, last, freq=self.offset, unit="us")


@dataclass(frozen=True)
class DaysOfMonth(Calendar):
    days: tuple[int, ...]  # One that a month lacks is its last.

    @property
    def name(self) -> str:
        return f"day {', '.join(map(str, self.days))} of each month"

    @property
    def mean_step(self) -> pd.Timedelta:
        return 30.44 * DAY / len(self.days)

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        days = pd.date_range(first, last, unit="us")
        return days[days.day.isin(self.days) | days.is_month_end & (days.day < max(self.days))]


@dataclass(frozen=True, eq=False)
class OpeningHours(Calendar):
    step: pd.Timedelta
    clocks: list[np.ndarray]  # The times of day, for each day from Monday on.

    @property
    def name(self) -> str:
        """Such as `30min Mon,Tue 09:30-11:30,13:00-15:00; Sat 09:30-11:30`."""
        days: dict[str, list[str]] = {}
        for day, clocks in zip(_WEEKDAYS, self.clocks, strict=True):
            if len(clocks):
                runs = np.split(clocks, np.flatnonzero(np.diff(clocks) != self.step) + 1)
                spans = ("-".join(dict.fromkeys(map(_written, run[[0, -1]]))) for run in runs)
                days.setdefault(",".join(spans), []).append(day)
        parts = "; ".join(f"{','.join(names)} {hours}" for hours, names in days.items())
        return f"{to_offset(self.step).freqstr} {parts}"

    @property
    def mean_step(self) -> pd.Timedelta:
        return 7 * DAY / sum(map(len, self.clocks))

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        days = pd.date_range(first.date(), last.date(), unit="us")
        parts = [
            np.add.outer(days[days.day_of_week == day].to_numpy(), clocks).ravel()
            for day, clocks in enumerate(self.clocks)
        ]
        wall = pd.DatetimeIndex(np.sort(np.concatenate(parts)))
        times = wall.tz_localize(first.tz, ambiguous="NaT", nonexistent="NaT")
        return times[(times >= first) & (times <= last)]


def _written(clock: np.timedelta64) -> str:
    text = (_EPOCH + clock).time().isoformat()
    return text.removesuffix(":00")


def _clocks_in(hours: str, step: pd.Timedelta) -> Iterator[np.ndarray]:
    for span in hours.split(","):
        ends = [pd.Timestamp(f"{_EPOCH.date()} {clock}") - _EPOCH for clock in span.split("-")]
        yield pd.timedelta_range(ends[0], ends[-1], freq=step).to_numpy().astype("m8[us]")


def named(name: str) -> Calendar | None:
    """None if the name does not tell the whole calendar."""
    if months := re.fullmatch(r"(\d+) month\(s\)", name):
        return Offset(pd.DateOffset(months=int(months[1])))
    if name.startswith("day "):
        return DaysOfMonth(tuple(map(int, re.findall(r"\d+", name))))
    frequency, _, weekly = name.partition(" ")
    if not weekly:
        return None if name == "C" else Offset(to_offset(name))
    step, clocks = _EPOCH + to_offset(frequency) - _EPOCH, [np.zeros(0, "m8[us]")] * 7
    for days, hours in map(str.split, weekly.split("; ")):
        for day in days.split(","):
            clocks[_WEEKDAYS.index(day)] = np.concatenate([*_clocks_in(hours, step)])
    return OpeningHours(step, clocks)
