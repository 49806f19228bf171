"""Which columns tell the time, and the time that they tell together."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsfast.data import _dates, _spellings
from tsfast.data._grid import is_gapless
from tsfast.data._numbers import as_text, sample_of, text_columns, to_numbers, without_markers
from tsfast.data._options import Reading
from tsfast.data._problems import DataError, first_row, listed, quoted

# From a role to its column. The roles are "stamp", "clock", and the fields of `_PART_NAMES`.
Roles = dict[str, str]

TIME_NAME = re.compile(
    r"(.*[ _])?(date|time|datetime|timestamp|epoch|year|step|unix|unixtime)([ _(].*)?"
    r"|t|ts|ds|index|day|week|month|quarter|hour|period|zeit|datum|fecha|y+m+d*|y+w+|year_?week",
    re.IGNORECASE,
)
_ZONE = _spellings.ZONE_NAMES
_CLOCK_NAME = re.compile(
    rf"((local|{_ZONE}|start|end|interval)[ _])?"
    r"(time|clock|hour|hr|he|hhmm|hrmn|(uhr)?zeit|heure|hora|ora)"
    rf"([ _]?(ending|beginning|of day|{_ZONE}|local|\(.*\)))?|({_ZONE})( ?\(.*\))?|column \d+",
    re.IGNORECASE,
)
_DURATION_NAME = re.compile(r"dur|elapsed|length|spent|pace|avg|average|mean|total|lap\b", re.I)
_PART_NAMES = {
    "year": "year|yr|yy|yyyy|jahr|année|annee|año|ano|anno",
    "month": "month|mo|mon|mnth|mm|monat|mois|mes|mese|period",
    "day": "day|dy|dd|da|day of month|tag|jour|día|dia|giorno",
    "quarter": "quarter|qtr|q|quartal|period",
    "week": "week|wk|ww|iso week|woche|kw",
    "day_of_year": "doy|day of year|dayofyear|julian day",
    "hour": "hour|hr|hh|stunde|heure|hora",
    "minute": r"minute|min|mn|mi|mm( \(\d+\))?",
    "seconds": "second|sec|ss",
}
# Each field counts only beside the one before it.
_PART_CHAINS = [
    ("year", "month", "day", "hour", "minute", "seconds"),
    ("year", "day_of_year", "hour", "minute", "seconds"),
    ("year", "week"),
    ("year", "quarter"),
    ("month", "day", "hour", "minute", "seconds"),
    ("day_of_year", "hour", "minute", "seconds"),
]
# A time of day as one number: what divides it into its hours, minutes and seconds.
_CLOCK_NUMBERS = [(1,), (100, 1), (1, 0.01), (10_000, 100, 1)]


def is_time_name(name: str) -> bool:
    return bool(TIME_NAME.fullmatch(name) or re.fullmatch(_PART_NAMES["year"], name, re.I))


def holds_dates(column: pd.Series) -> bool:
    if pd.api.types.is_datetime64_any_dtype(column):
        return True
    if pd.api.types.is_numeric_dtype(column):
        return False
    sample = sample_of(column, size=20)
    return 2 * sum(map(_spellings.looks_like_date, sample)) > len(sample)


def holds_clocks(column: pd.Series) -> bool:
    sample = sample_of(column, size=20)
    return 2 * sum(map(_spellings.looks_like_clock, sample)) > len(sample)


def find_time(cells: pd.DataFrame, unnamed: Sequence[str], reading: Reading) -> Roles:
    """A column that is asked for as a value has no role, unless it holds dates."""
    wanted, texts = reading.time_column, text_columns(cells)
    if wanted == "none":
        return {}
    if wanted is not None and wanted not in cells.columns:
        raise DataError(
            f"--time-column {wanted!r} is not among the columns: {listed(list(cells.columns))}"
        )
    values = {str(name).strip().casefold() for name in reading.columns or ()}
    free = [name for name in cells.columns if name.casefold() not in values]
    dated = [name for name in texts if holds_dates(cells[name])]
    dated = [n for n in dated if not (_CLOCK_NAME.fullmatch(n) and holds_clocks(cells[n]))] or dated
    clocks = [name for name in texts if name not in dated[:1] and holds_clocks(cells[name])]
    stamp = wanted or next(iter(dated), None)
    parts = _parts(cells, free)
    if parts and "year" not in parts:  # They may only describe rows that another column counts.
        rest = (n for n in free if n not in parts.values() and TIME_NAME.fullmatch(n))
        is_counted = any(cells[n].is_unique and _counts_time(cells[n], True) for n in rest)
        steps = _dates.day_steps(pd.DataFrame({r: _part(cells[n], r) for r, n in parts.items()}))
        parts = {} if is_counted or min((steps < 0).mean(), (steps > 0).mean()) > 0.1 else parts
    if parts and stamp in (None, parts.get("year")):
        has_day = "hour" not in parts and ("day" in parts or "day_of_year" in parts)
        return parts | (_clock_beside(cells, list(parts.values()), clocks, free) if has_day else {})
    if stamp is None and cells.shape[1] > 1:
        titled = [
            n for n in free if TIME_NAME.fullmatch(n) or n in unnamed[:1] == [cells.columns[0]]
        ]
        counting = (n for n in [*titled, *free[:1]] if _counts_time(cells[n], n in titled))
        stamp = next(counting, None) or next((n for n in clocks if _ticks(cells[n])), None)
    if stamp is None:
        return {}
    if stamp in clocks and stamp not in dated:
        return {"clock": stamp}
    return {"stamp": stamp} | _clock_beside(cells, [stamp], clocks, free)


def _parts(cells: pd.DataFrame, free: list[str]) -> Roles:
    found: Roles = {}
    short = {name: name.lower().replace("_", " ") for name in free if len(name) < 13}
    for role, pattern in _PART_NAMES.items() if len(short) > 1 else ():
        taken = {*found.values()} - {n for n in short if short[n] == "period"}
        matches = filter(lambda name: re.fullmatch(pattern, short[name]), short)
        if name := next((name for name in matches if name not in taken), None):
            found[role] = name
    for chain in (own for own in _PART_CHAINS if ("year" in own) == ("year" in found)):
        parts: Roles = {}
        for role in chain:
            if role not in found or not _holds_part(cells[found[role]], role):
                break
            parts[role] = found[role]
        if len(parts) > (chain[0] != "day_of_year") and not cells[parts[chain[0]]].is_unique:
            return parts
    return {}


def _part(column: pd.Series, role: str) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = as_text(column).str.replace(rf"(?i)^{role[0]}(\d)", r"\1", regex=True)
    if role == "month":
        return text.map(
            {cell: _spellings.month_number(cell) for cell in text.dropna().unique()}
        ).astype(float)
    return pd.to_numeric(text, errors="coerce").astype(float)


def _holds_part(column: pd.Series, role: str) -> bool:
    most = {"year": 9999, "month": 13, "day": 31, "day_of_year": 366, "hour": 24}.get(role, 60)
    if str(column.name).lower() == "period" and pd.api.types.is_numeric_dtype(column):
        return False  # Only a letter, as in M01 and Q01, tells what it counts.
    sample = _part(column.head(200), role)
    return bool((sample.between(0, most) & (sample % 1 == 0)).mean() > 0.9)


def _counts_time(column: pd.Series, is_titled: bool) -> bool:
    """Whether a column of numbers runs one way, and so can be the time."""
    numbers = pd.to_numeric(column.head(20_000), errors="coerce").dropna().astype(float)
    distinct = numbers.drop_duplicates()
    steps = np.diff(numbers[:1000])
    if is_titled and 2 < len(distinct) <= 0.75 * len(numbers):  # It may be a long table's.
        return len(numbers) == min(len(column), 20_000) or (steps >= 0).mean() > 0.9
    if len(steps) < 1 or max((steps > 0).mean(), (steps < 0).mean()) < 0.9:
        return False
    if is_titled:
        return True
    dates = _dates.numbers_as_dates(distinct[:1000].rename(""))
    if dates is None or len(steps) < 3 or not is_gapless(dates):
        return False
    # A meter or a population may rise evenly through the range of Unix time, but not by the clock.
    step = abs((dates.iloc[1] - dates.iloc[0]).total_seconds())
    is_nameless = bool(re.fullmatch(r"column \d+", str(column.name)))
    return (86_400 % step == 0 or step % 86_400 == 0 or step < 1) and (
        step % 60 == 0 or is_nameless
    )


def _ticks(column: pd.Series) -> bool:
    """Whether a column of clocks keeps a step, which durations do not."""
    fields = _spellings.clock_fields(list(dict.fromkeys(sample_of(column))))
    steps = np.diff(_spellings.time_of_day(fields, np.inf)) % 86_400
    if len(steps) < 1 or _DURATION_NAME.search(str(column.name)):
        return False
    sizes = np.minimum(steps, 86_400 - steps)
    return bool((np.abs(steps - np.nanmedian(steps)) <= 0.2 * np.nanmedian(sizes)).mean() >= 0.7)


def _clock_beside(
    cells: pd.DataFrame, days: list[str], clocks: list[str], free: list[str]
) -> Roles:
    """A column that completes the date. One of durations, or beside a whole time, does not."""
    sample = sample_of(cells[days[0]])
    if any(re.search(r"\d:\d\d", re.sub(r"[ T]00:00(:00)?$", "", cell)) for cell in sample):
        return {}
    named = [name for name in free if name not in days and _CLOCK_NAME.fullmatch(name)]
    if not named and not clocks:
        return {}
    repeats = bool(cells[days].duplicated().mean() > 0.4)
    for name in sorted(clocks, key=lambda name: name not in named):
        count = cells[name].nunique()
        is_plausible = count == 1 or (repeats and (count < 0.6 * len(cells) or _ticks(cells[name])))
        if name not in days and (
            name in named or (is_plausible and not _DURATION_NAME.search(name))
        ):
            return {"clock": name}
    for name in named if repeats else ():
        if not name.startswith("column ") and _numbers_as_clock(cells[name]) is not None:
            return {"clock": name}
    return {}


def _numbers_as_clock(column: pd.Series) -> pd.DataFrame | None:
    """Of hours, HHMM, HH.MM and HHMMSS, the reading that has the fewest different steps."""
    numbers, readings = pd.to_numeric(column, errors="coerce").astype(float), []
    for units in _CLOCK_NUMBERS:
        fields, rest = {}, numbers
        for name, unit in zip(("hour", "minute", "seconds"), units, strict=False):
            fields[name] = (rest / unit).round(6) if unit == units[-1] else rest // unit
            rest = rest - unit * fields[name]
        seconds = _spellings.time_of_day(pd.DataFrame(fields))
        if numbers.notna().all() and not np.isnan(seconds).any():
            readings.append((len(set(np.diff(np.unique(seconds.round(3))))), fields))
    return pd.DataFrame(min(readings, key=lambda pair: pair[0])[1]) if readings else None


def _clock(column: pd.Series) -> pd.DataFrame:
    if not holds_clocks(column) and (fields := _numbers_as_clock(column)) is not None:
        return fields
    text = without_markers(as_text(column))
    fields = _dates.fields_of(text, _spellings.clock_fields)
    if (failed := fields.isna().all(axis=1)).any():
        raise _dates.refusal(text.fillna(""), failed, "is no time of day")
    return fields


def to_times(cells: pd.DataFrame, roles: Roles, reading: Reading) -> pd.Series:
    """Timestamps, or plain numbers."""
    clock = _clock(cells[roles["clock"]]) if "clock" in roles else None
    if "stamp" in roles:
        times = _stamps(cells[roles["stamp"]], clock, reading)
    elif roles.keys() - {"clock"}:
        times = _from_parts(cells, roles, clock, reading)
    else:
        assert clock is not None
        times = _running_clock(clock, reading).rename(roles["clock"])
    if times.isna().any():
        raise DataError(f"row {times.isna().idxmax()}, column {quoted(times.name)}: no time")
    return times


def _stamps(column: pd.Series, clock: pd.DataFrame | None, reading: Reading) -> pd.Series:
    if not pd.api.types.is_datetime64_any_dtype(column):
        if holds_dates(column):
            return _dates.text_as_dates(without_markers(as_text(column)), clock, reading)
        own = Reading(notes=reading.notes)
        column = pd.Series(
            to_numbers(column.to_frame(), own, ",")[:, 0], column.index, name=column.name
        )
        if (dates := _dates.numbers_as_dates(column)) is None:
            if clock is None:
                return column
            dates = pd.to_datetime(column, unit="D")
        reading.notes.append(f"read the numbers in {quoted(column.name)} as dates")
        column = dates.rename(str(column.name))
    if clock is None:
        return column
    return column + pd.to_timedelta(_spellings.time_of_day(clock), unit="s").as_unit("us")


def _from_parts(
    cells: pd.DataFrame, roles: Roles, clock: pd.DataFrame | None, reading: Reading
) -> pd.Series:
    names = {role: name for role, name in roles.items() if role != "clock"}
    parts = pd.DataFrame({role: _part(cells[name], role) for role, name in names.items()})
    if "year" not in parts:
        parts = _dates.with_years(parts, cells.drop(columns=list(roles.values())), reading)
    times = _dates.dated(parts if clock is None else parts.join(clock))
    if (failed := times.isna() | parts.isna().any(axis=1)).any():
        row = first_row(failed)
        given = ", ".join(f"{name} {cells.loc[row, name]}" for name in names.values())
        raise DataError(f"row {row}: {given} is not a date")
    reading.notes.append(f"made the time from the columns {listed(list(roles.values()))}")
    return times.rename("time")


def _running_clock(clock: pd.DataFrame, reading: Reading) -> pd.Series:
    seconds = _spellings.time_of_day(clock, np.inf)
    steps = np.diff(seconds, prepend=seconds[0])
    way = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    days = way * np.cumsum(way * steps < -3600)  # A smaller step back is a row out of order.
    reading.notes.append("the times have no date, so they start on 1970-01-01")
    elapsed = (1e6 * (seconds + 86_400 * (days - days.min()))).round()
    return pd.Series(pd.to_datetime(elapsed, unit="us").as_unit("us"), clock.index)
