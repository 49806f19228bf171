"""How dates and clocks are written. A new spelling is a row of `_DAYS` or `_PERIODS`.

A pattern's groups name the fields of a time. `first` and `second` are the day and the month in an
order that the whole column has to tell.
"""

import re
import warnings
from datetime import datetime

import numpy as np
import pandas as pd
from dateutil import parser

_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
]
_NAME = "|".join([*_MONTHS, "sept", *(name[:3] for name in _MONTHS)])
_PARTS = {
    "Y": r"(?P<year>\d{4})",
    "y": r"['’]?(?P<year>\d{4}|\d\d)",
    "m": r"(?P<month>\d\d?)",
    "b": rf"(?P<month>{_NAME})\.?",
    "d": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "a": r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?",
    "q": r"(?:q|qtr\.?|quarter) ?(?P<quarter>[1-4])",
    "Q": r"(?P<quarter>[1-4])(?:st|nd|rd|th)? ?(?:q|qtr\.?|quarter)",
    "w": r"(?:w|wk|cw|kw|week) ?(?P<week>\d\d?)",
    "_": r"[-/.:_, ]{0,3}",
}
# A clock may follow those that name a day.
_DAYS = [
    r"{a}{Y}[-/.年] ?{m}[-/.月] ?{d}日?",
    r"{a}(?P<first>[1-9]|0[1-9]|[1-3]\d)[-/.] ?(?P<second>[1-9]|0[1-9]|[1-3]\d)[-/.] ?{y}",
    r"(?P<first>\d\d)[-/.](?P<second>0[1-9]|1[0-2])[-/.](?P<year>0[1-9]|[12]\d|3[01])",
    r"{a}{d}{_}{b}{_}{y}",
    r"{a}{b}{_}{d}[-/, ]+{y}",
    r"{Y}{_}{b}{_}{d}",
    r"{Y}(?P<month>\d\d)(?P<day>\d\d)",
    r"{Y}{_}{w}-(?P<weekday>[1-7])",
]
_PERIODS = [
    r"{Y}(?:[-/年]|{_}m){m}月?",
    r"m?{m}[-/]{Y}",
    r"{b}{_}{y}",
    r"{b}[-/ ](?P<year>\d)",
    r"['’]?(?P<year>\d\d?)[-/ ]{b}",
    r"{Y}{_}{b}",
    r"{y}{_}{q}",
    r"{q}{_}{y}",
    r"{Y}[-/ ]{Q}",
    r"{Q}{_}{y}",
    r"{Y}{_}[hs](?P<half>[12])",
    r"{Y}{_}{w}",
    r"{w}[-/., ]+{Y}",
]
_SECONDS = r"(?P<seconds>\d\d(?:[.,]\d+)?)"
_NOON = r"(?: ?(?P<noon>[ap])\.?m\.?)?"
_CLOCK = rf"(?P<hour>\d\d??)(?:[-:.h]?(?P<minute>\d\d)(?:[-:.]?{_SECONDS})?)?{_NOON}"
_ZONE = r"(?: ?(?P<zone>(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|z|[a-z]{1,4}t|utc|msk))?"


def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(re.sub(r"\{(\D)\}", lambda part: _PARTS[part[1]], pattern), re.IGNORECASE)


_DATES = [
    *(_compiled(rf"{day}(?:(?:[-t_:, ]+|,? at ){_CLOCK}{_ZONE})?") for day in _DAYS),
    *map(_compiled, _PERIODS),
]
_CLOCK_ALONE = _compiled(
    rf"(?P<hour>\d+)(?::|h|\.(?=\d\d\.)|(?= ?[ap]m))(?:(?P<minute>\d\d)(?:[:.]{_SECONDS})?)?{_NOON}"
    rf"(?<!h){_ZONE}"
)
_ANY_DATE = _compiled("|".join(re.sub(r"\(\?P<\w+>", "(?:", date.pattern) for date in _DATES))
# What starts so is meant as a date, even if it is none. dateutil reads the rest of the second kind.
_NUMERIC_START = re.compile(r"\d{4}([-/.])\d\d?\1\d|\d\d?([-/])\d\d?\2\d\d")
_WORDY = re.compile(rf"(?=.*\d{{4}})(?:[a-z]+,? )?(?:\d\d?\W*)?(?:{_NAME})\W+\d", re.IGNORECASE)

# Hours east of UTC. They matter only where a file changes between summer and winter time.
_OFFSETS = (
    "z0 utc0 gmt0 wet0 west1 bst1 cet1 cest2 eet2 eest3 msk3 jst9 kst9 nzst12 nzdt13 acst9.5 "
    "acdt10.5 aest10 aedt11 ast-4 adt-3 est-5 edt-4 cst-6 cdt-5 mst-7 mdt-6 pst-8 pdt-7 akst-9 "
    "akdt-8 hst-10"
)
_ZONES = {name: float(hours) for name, hours in re.findall(r"([a-z]+)(\S+)", _OFFSETS)}
# Some of them are also words.
ZONE_NAMES = "|".join(sorted({*_ZONES, "lst"} - {"z", "wet", "west"}))


def _tidied(cell: str) -> str:
    return " ".join(cell.split()).lstrip("'")


def looks_like_date(cell: str) -> bool:
    cell = _tidied(cell)
    is_dated = _ANY_DATE.fullmatch(cell) or _NUMERIC_START.match(cell) or _WORDY.match(cell)
    return bool(is_dated) and not re.fullmatch(r"[\d]+([.,]\d*)?", cell)


def looks_like_clock(cell: str) -> bool:
    return bool(_CLOCK_ALONE.fullmatch(_tidied(cell)))


def is_month_name(cell: str) -> bool:
    return bool(re.fullmatch(rf"(?i)(?:{_NAME})\.?", cell))


def month_number(cell: str) -> float:
    cell = cell.lower().rstrip(".")
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(cell[:4]))
    return float(cell) if cell.isdecimal() else next(named, np.nan) if len(cell) > 2 else np.nan


def zone_hours(zone: str) -> float:
    """NaN for letters that it does not know."""
    offset = re.search(r"([-+])(\d\d??):?(\d\d)?$", zone)
    if offset is None:
        return _ZONES.get(zone.lower(), np.nan)
    return float(f"{offset[1]}1") * (int(offset[2]) + int(offset[3] or 0) / 60)


def date_fields(cells: list[str]) -> pd.DataFrame:
    """A column for each field that any cell has. A cell that is no date has none."""
    rest, parts = pd.Series(map(_tidied, cells), dtype=object), []
    patterns = list(_DATES)
    while len(rest) and patterns:
        sample = rest.iloc[:: len(rest) // 20 + 1]
        patterns.sort(key=lambda pattern: not any(map(pattern.fullmatch, sample)))
        parts.append(_fields(rest, patterns.pop(0)))
        rest = rest.drop(parts[-1].index)
    parts.append(pd.DataFrame.from_dict({i: _guessed(c) for i, c in rest.items()}, orient="index"))
    return pd.concat([part for part in parts if len(part)] or parts[-1:]).reindex(range(len(cells)))


def clock_fields(cells: list[str]) -> pd.DataFrame:
    text = pd.Series(map(_tidied, cells), dtype=object)
    return _fields(text, _CLOCK_ALONE).reindex(text.index)


def _fields(text: pd.Series, pattern: re.Pattern[str]) -> pd.DataFrame:
    """Of the cells that match. Each field's few distinct values are converted once."""
    groups = [match and match.groups() for match in map(pattern.fullmatch, text)]
    rows = text.index[[row is not None for row in groups]]
    fields = {}
    for name, column in zip(
        pattern.groupindex, zip(*filter(None, groups), strict=True), strict=False
    ):
        codes, distinct = pd.factorize(np.array(column, object))
        if len(distinct):
            values = [*map(_CONVERTERS.get(name, float), distinct), np.nan]
            fields[name] = np.array(values, object if name == "zone" else float)[codes]
    return pd.DataFrame(fields, rows)


_CONVERTERS = {
    "month": month_number,
    "seconds": lambda text: float(text.replace(",", ".")),
    "noon": lambda letter: 12.0 * (letter.lower() == "p"),
    "zone": str.lower,
}


def _guessed(cell: str) -> dict[str, object]:
    try:
        with warnings.catch_warnings(action="ignore"):
            time = parser.parse(cell, default=datetime(1, 1, 1)) if _WORDY.match(cell) else None
    except (ValueError, OverflowError):
        return {}
    if time is None or time.year == 1:
        return {}
    fields = {name: getattr(time, name) for name in ("year", "month", "day", "hour", "minute")}
    zone = time.strftime("%z") or np.nan
    return fields | {"seconds": time.second + time.microsecond / 1e6, "zone": zone}


def _field(fields: pd.DataFrame, name: str, default: float | np.ndarray) -> np.ndarray:
    values = fields[name].to_numpy(float) if name in fields else np.full(len(fields), np.nan)
    return np.where(np.isnan(values), default, values)


def time_of_day(fields: pd.DataFrame, most_hours: float = 24) -> np.ndarray:
    """In seconds, or NaN. Hour 24 runs into the next day."""
    hour, minute, seconds = (_field(fields, name, 0) for name in ("hour", "minute", "seconds"))
    noon = _field(fields, "noon", np.nan)
    hour = np.where(np.isnan(noon) | (hour > 12), hour, hour % 12 + noon)
    is_valid = (hour >= 0) & (hour <= most_hours) & (minute < 60) & (seconds < 61)
    return np.where(is_valid, 3600 * hour + 60 * minute + seconds, np.nan)


def assembled(fields: pd.DataFrame) -> pd.Series:
    """The wall-clock times, with NaT where the fields name none."""
    year, week = _field(fields, "year", np.nan), _field(fields, "week", np.nan)
    month = _field(
        fields, "month", 3 * _field(fields, "quarter", 2 * _field(fields, "half", 1) - 1) - 2
    )
    day, seconds = _field(fields, "day", 1), time_of_day(fields)
    is_valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & ~np.isnan(seconds)
    is_valid &= (month % 1 == 0) & (day % 1 == 0) & (np.abs(day) < 999)
    months = np.where(is_valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("M8[M]")
    days = months.astype("M8[D]") + np.where(is_valid, day - 1, 0).astype(np.int64)
    is_valid &= days.astype("M8[M]") == months
    # ISO week 1 holds 4 January, and each week belongs to the year of its Thursday.
    fourth = months.astype("M8[D]") + 3
    mondays = fourth - (fourth.astype(np.int64) + 3) % 7 + 7 * (np.nan_to_num(week) - 1).astype(int)
    is_valid &= np.isnan(week) | ((mondays + 3).astype("M8[Y]") == months.astype("M8[Y]"))
    days = np.where(np.isnan(week), days, mondays + (_field(fields, "weekday", 1) - 1).astype(int))
    later = _field(fields, "day_of_year", 1) - 1
    times = days + (1e6 * (np.nan_to_num(seconds) + 86_400 * later)).round().astype("m8[us]")
    return pd.Series(times, fields.index).where(is_valid & (later >= 0) & (later < 366))
