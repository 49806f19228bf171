"""From a column of text or numbers to times: the order of the fields, the century and the zone."""

import re
from collections.abc import Callable
from datetime import date, timedelta
from datetime import timezone as fixed_offset

import numpy as np
import pandas as pd

from tsfast.data._grid import is_gapless
from tsfast.data._options import Reading
from tsfast.data._problems import DataError, first_row, quoted
from tsfast.data._spellings import assembled, date_fields, zone_hours

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
# Which field each of `first`, `second` and `year` is.
_ORDERS = {
    "day": ("day", "month", "year"),
    "month": ("month", "day", "year"),
    "year": ("year", "month", "day"),
}


def refusal(text: pd.Series, flags: pd.Series, problem: str) -> DataError:
    row = first_row(flags)
    return DataError(f"row {row}, column {quoted(text.name)}: {quoted(text[row])} {problem}")


def fields_of(text: pd.Series, parse: Callable[[list[str]], pd.DataFrame]) -> pd.DataFrame:
    codes, distinct = pd.factorize(text)
    return parse(distinct.tolist()).reindex(codes).set_axis(text.index)


def text_as_dates(text: pd.Series, clock: pd.DataFrame | None, reading: Reading) -> pd.Series:
    """`clock` has the fields of a separate time of day."""
    if clock is None and text.str.fullmatch(_ISO.pattern).all():
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce").dt.as_unit("us")
        if dates.count() == text.count():
            return dates
    fields = fields_of(text, date_fields)
    if _has_days_for_years(text, fields):
        fields = with_years(fields.rename(columns={"year": "day"}), fields[[]], reading)
    if clock is not None:
        fields = fields.drop(columns=clock.columns, errors="ignore").join(clock)
    dates = _in_best_order(text, fields, reading) if "first" in fields else dated(fields)
    if (failed := dates.isna() & text.notna()).any():
        raise refusal(text, failed, "is not a date")
    if (fields.get("year", dates.dt.year) < 100).any() and dates.min().year < 1969:
        reading.notes.append(
            f"took the two-digit years for {dates.min().year} to {dates.max().year}"
        )
    return with_offsets(dates, fields.get("zone"), text, reading).rename(str(text.name))


def _has_days_for_years(text: pd.Series, fields: pd.DataFrame) -> bool:
    """15-Jan is a month of 2015, unless the number moves faster than the name."""
    if {*fields} != {"year", "month"} or not fields["year"].between(1, 31).all():
        return False
    changes, is_name_last = (fields.diff().abs() > 0).sum(), text.iloc[0][-1].isalpha()
    has_whole_months = fields["year"].max() >= 28 and changes["month"] > 0
    is_day = is_name_last or has_whole_months or text.str.contains(r"\D\d$").any()
    return bool(is_day and changes["year"] > changes["month"])


def day_steps(fields: pd.DataFrame) -> pd.Series:
    """Roughly, from each row to the next, for fields without a year."""
    is_monthly = "month" in fields
    return (31 * fields["month"] + fields["day"] if is_monthly else fields["day_of_year"]).diff()


def with_years(fields: pd.DataFrame, others: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A long step back is a new year, or a new series if one of the `others` changes only there."""
    steps, changes = day_steps(fields).fillna(0), others.ne(others.shift())
    is_new = changes.loc[:, ~changes[steps >= 0].iloc[1:].any()].any(axis=1)
    later = (-steps / 400).round().mask(is_new, 0).groupby(is_new.cumsum()).cumsum()
    later -= later.min()
    first = max(range(1970, 1974), key=lambda y: assembled(fields.assign(year=y + later)).count())
    reading.notes.append(f"the dates have no year, so they start in {first}")
    return fields.assign(year=first + later)


def dated(fields: pd.DataFrame) -> pd.Series:
    if "year" in fields and (is_short := fields["year"] < 100).any():
        fields = fields.assign(
            year=fields["year"].mask(is_short, _centuries(fields["year"][is_short]))
        )
    return assembled(fields)


def _centuries(years: pd.Series) -> pd.Series:
    """The latest that keep the series in order, and out of the future."""
    now = date.today().year
    running = pd.Series(np.unwrap(years.to_numpy(), period=100), years.index)
    distinct = running.drop_duplicates()
    if distinct.is_monotonic_increasing or distinct.is_monotonic_decreasing:
        return running + (now - running.max()) // 100 * 100
    return now - (now - years) % 100


def _in_best_order(text: pd.Series, fields: pd.DataFrame, reading: Reading) -> pd.Series:
    orders = {True: ["day"], False: ["month"], None: list(_ORDERS)}[reading.day_first]
    is_open, readings = fields["first"].notna(), {}
    if (fields["year"][is_open] >= 100).any() and "year" in orders:
        orders.remove("year")
    for order in orders:
        sources = zip(_ORDERS[order], ("first", "second", "year"), strict=True)
        named = {n: fields[source].where(is_open, fields.get(n, np.nan)) for n, source in sources}
        readings[order] = dated(fields.assign(**named))
    most = max(dates.count() for dates in readings.values())
    readings = {order: dates for order, dates in readings.items() if dates.count() == most}
    if "year" in readings:
        year_first = readings.pop("year")
        if all(_is_likelier(year_first, other) for other in readings.values()):
            if most == text.count():
                reading.notes.append(
                    f"read {quoted(text[first_row(is_open)])} with the year first; --day-first or "
                    "--month-first puts it last"
                )
            return year_first
    if len(readings) == 2 and most == text.count():
        differs = (readings["day"] != readings["month"]) & text.notna()
        if not differs.any():
            return readings["day"]
        order = _day_or_month(text, differs, readings, reading)
    else:
        order = next(iter(readings))
    reading.found["day_first"] = order == "day"
    return readings[order]


def _is_likelier(year_first: pd.Series, year_last: pd.Series) -> bool:
    def is_orderly(dates: pd.Series) -> bool:
        distinct = dates.dropna().drop_duplicates()
        in_order = distinct.is_monotonic_increasing or distinct.is_monotonic_decreasing
        return in_order or is_gapless(distinct)

    # The days of one month, read backwards, are a series of years on an odd day of the year.
    days = year_last.dropna().dt.normalize().drop_duplicates()
    is_odd = days.dt.year.is_unique and not (days.dt.is_month_start | days.dt.is_month_end).all()
    return is_orderly(year_first) and (not is_orderly(year_last) or (is_odd and len(days) > 1))


def _day_or_month(
    text: pd.Series, differs: pd.Series, readings: dict[str, pd.Series], reading: Reading
) -> str:
    regular = [order for order, dates in readings.items() if is_gapless(dates.drop_duplicates())]
    if len(regular) == 1:
        reading.notes.append(
            f"read {quoted(text[first_row(differs)])} with the {regular[0]} first, which alone "
            "gives even steps; --day-first or --month-first sets it"
        )
        return regular[0]
    if "day_first" in reading.hints:
        return "day" if reading.hints["day_first"] else "month"
    raise refusal(
        text,
        differs,
        "is ambiguous, as it could have the day or the month first; pass --day-first or "
        "--month-first",
    )


def with_offsets(
    wall: pd.Series, zones: pd.Series | None, text: pd.Series, reading: Reading
) -> pd.Series:
    """Offsets that vary become the latest one, or give way to the wall clock."""
    if zones is None or zones.isna().all():
        return wall
    if (bare := zones.isna() & wall.notna()).any():
        raise refusal(text, bare, "has no time zone, and other rows have one")
    hours = {zone: zone_hours(zone) for zone in zones.dropna().unique()}
    # Letters such as CST and IST stand for several zones, so alone they tell nothing.
    is_label = len(hours) == 1 and re.fullmatch(r"(?!utc|gmt)[a-z]{2,}", next(iter(hours)))
    offsets = pd.to_timedelta(zones.map(hours).astype(float), unit="h").dt.as_unit("us")
    if (unknown := offsets.isna() & wall.notna()).any() or (is_label and not reading.timezone):
        if not is_label and not reading.timezone:
            raise refusal(text, unknown, "has an unknown zone; pass --timezone")
        if not reading.timezone:
            reading.notes.append(f"kept the times in {next(iter(hours)).upper()} as they are")
        return wall
    instants = (wall - offsets).dt.tz_localize("UTC")
    if reading.timezone or instants.isna().any():
        return instants
    if _clocks(wall) < _clocks(instants):  # Days and opening hours follow the wall clock.
        return wall
    return instants.dt.tz_convert(fixed_offset(timedelta(0) + offsets.iloc[instants.argmax()]))


def _clocks(times: pd.Series) -> int:
    return (times - times.dt.normalize()).nunique()


def in_zone(times: pd.Series, timezone: str, series: np.ndarray | None) -> pd.Series:
    """`series` tells apart those of a long table, each of which has the repeated hour."""
    try:
        zone = pd.Timestamp(0, tz=timezone).tz
    except (KeyError, ValueError, OSError) as error:
        raise DataError(f"--timezone {timezone!r} is not a zone such as Europe/Berlin") from error
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    # Of a repeated hour, the first is in summer time.
    pairs = pd.DataFrame({"time": times, "series": 0 if series is None else series})
    is_first = ~pairs.duplicated(keep="first" if times.iloc[0] <= times.iloc[-1] else "last")
    local = times.dt.tz_localize(zone, ambiguous=is_first.to_numpy(), nonexistent="NaT")
    if local.isna().any():
        row = first_row(local.isna())
        raise DataError(f"row {row}, column {quoted(times.name)}: {timezone} has no {times[row]}")
    return local


# Dates as one whole number: each field with its digits, and a name that the column needs unless
# its numbers are uneven and the dates even.
_COMPACT = [
    ("year 4 week 2", "week|wk|woche"),
    ("year 4 month 2 day 2", ""),
    ("year 4 month 2", ""),
    ("year 4 month 2 day 2 hour 2 minute 2 seconds 2", ""),
    ("year 4 month 2 day 2 hour 2 minute 2", ""),
    ("year 4 month 2 day 2 hour 2", ""),
    ("year 4 quarter 1", "quarter|qtr"),
    ("year 4 day_of_year 3", "doy|julian"),
    ("year 2 month 2 day 2", "yymmdd"),
]


def numbers_as_dates(numbers: pd.Series) -> pd.Series | None:
    """Dates written as 20240131 or the like, as Unix time, or as a spreadsheet's count of days."""
    low, high, name = numbers.min(), numbers.max(), str(numbers.name).lower()
    distinct = numbers.dropna().drop_duplicates()
    is_uneven = distinct.diff().nunique() > 1
    for layout, needs in _COMPACT if (distinct % 1 == 0).all() and low > 0 else ():
        fields, rest = {}, numbers
        for field, digits in reversed(re.findall(r"(\w+) (\d)", layout)):
            rest, fields[field] = divmod(rest, 10 ** int(digits))
        years = fields["year"].dropna()
        if rest.max() > 0 or not (layout.startswith("year 2") or years.between(1800, 2199).all()):
            continue
        dates = dated(pd.DataFrame(fields))
        if dates.count() == numbers.count() and (
            re.search(needs, name) or (is_uneven and is_gapless(dates.drop_duplicates()))
        ):
            return dates
    for per_second in (1, 1e3, 1e6, 1e9):
        if low >= 3e8 * per_second and high < 5e9 * per_second:
            return pd.to_datetime((numbers * (1e6 / per_second)).round(), unit="us")
    # A step such as 1/24 is a share of a day, where 0.5 might be one of a second.
    minutes = 1440 * abs(distinct.diff().median())
    is_share = abs(minutes - np.round(minutes)) < 0.01 and np.round(minutes) % 9 > 0
    if (re.search("dat[eu]", name) or is_share) and low >= 20_000 and high < 80_000:
        return pd.to_datetime((numbers * 86_400).round(), unit="s", origin="1899-12-30")
    return None
