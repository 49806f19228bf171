"""Finding the time column, and reading its dates."""

import re
import warnings
from datetime import timezone as fixed_offset

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from tsfast.data._grid import is_gapless
from tsfast.data._numbers import as_text, looks_like_number, to_numbers, without_markers
from tsfast.data._problems import DataError, first_row, listed, quoted

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY_AND_MONTH = r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)\b"
_DATE = re.compile(
    rf"\d{{4}}([-/.])\d\d?\1\d\d?(?!\d)|\d{{4}}[-/]\d\d?$|\d\d?[-/]\d{{4}}$|\d{{4}}[- ]?q[1-4]$"
    rf"|{_DAY_AND_MONTH}|\d{{8}}[t ]\d\d|\d{{4}}年"
    rf"|(?:[a-z]+,? )?(?:\d\d?(?:\.|st|nd|rd|th)?[- ]?)?{_MONTH}\.?[-, ]*\d|\d{{4}}[- ]{_MONTH}",
    re.IGNORECASE,
)
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
_OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)$"
_TIME_NAME = re.compile(
    r"(.*[ _])?(date|time|datetime|timestamp|epoch|year|step)([ _(].*)?"
    r"|t|ts|ds|index|day|week|month|hour|period|zeit|datum|fecha",
    re.IGNORECASE,
)


def looks_like_date(cell: str) -> bool:
    return bool(_DATE.match(cell.lstrip("'"))) and not looks_like_number(cell)


def _sample(column: pd.Series) -> list[str]:
    return without_markers(as_text(column.dropna().head(200))).dropna().tolist()


def holds_dates(column: pd.Series) -> bool:
    if pd.api.types.is_datetime64_any_dtype(column):
        return True
    if pd.api.types.is_numeric_dtype(column):
        return False
    sample = _sample(column)
    return 2 * sum(map(looks_like_date, sample)) > len(sample)


def _counts_time(column: pd.Series, may_be_any_count: bool) -> bool:
    """Whether a column of numbers runs one way, and so can be the time."""
    values = pd.to_numeric(column.head(1000), errors="coerce").dropna().to_numpy(float)
    steps = np.diff(values)
    if len(steps) < 1 or max((steps > 0).mean(), (steps < 0).mean()) < 0.9:
        return False
    if may_be_any_count:
        return True
    dates = _numbers_as_dates(pd.Series(values), named_as_date=False)
    return dates is not None and len(steps) > 2 and is_gapless(dates)


def find_time_column(cells: pd.DataFrame, wanted: str | None, unnamed: list[str]) -> list[str]:
    """The time column's name, followed by that of a separate time of day, if there are such."""
    names = list(cells.columns)
    if wanted == "none":
        return []
    if wanted is None:
        dated = (name for name in names if holds_dates(cells[name]))
        titled = [n for n in names if _TIME_NAME.fullmatch(n) or n in unnamed[:1] == names[:1]]
        counting = (n for n in [*titled, names[0]] if _counts_time(cells[n], n in titled))
        wanted = next(dated, None) or (next(counting, None) if len(names) > 1 else None)
        if wanted is None:
            return []
    elif wanted not in names:
        raise DataError(f"--time-column {wanted!r} is not among the columns: {listed(names)}")
    for name in names:
        if name != wanted and not pd.api.types.is_numeric_dtype(cells[name]):
            sample = _sample(cells[name])
            if sample and all(re.fullmatch(_CLOCK, cell) for cell in sample):
                return [wanted, name]
    return [wanted]


def to_times(
    cells: pd.DataFrame, day_first: bool | None, timezone: str | None, notes: list[str]
) -> pd.Series:
    """Timestamps or plain numbers, from the columns that `find_time_column` names."""
    column = cells.iloc[:, 0]
    if not pd.api.types.is_datetime64_any_dtype(column):
        if holds_dates(column):
            text = without_markers(as_text(column))
            if cells.shape[1] > 1:
                text = text.str.removesuffix(" 00:00:00") + " " + as_text(cells.iloc[:, 1])
            column = _text_as_dates(text.rename(str(column.name)), day_first, timezone, notes)
        else:
            numbers = to_numbers(cells.iloc[:, :1], None, ",", notes)[:, 0]
            column = pd.Series(numbers, column.index, name=column.name)
            named_as_date = bool(re.search("dat[eu]", str(column.name), re.IGNORECASE))
            if (dates := _numbers_as_dates(column, named_as_date)) is not None:
                notes.append(f"read the numbers in {quoted(column.name)} as dates")
                column = dates
    if column.isna().any():
        raise DataError(f"row {column.isna().idxmax()}, column {quoted(column.name)}: no time")
    if timezone is not None and pd.api.types.is_datetime64_any_dtype(column):
        return _in_zone(column, timezone)
    return column


def _numbers_as_dates(numbers: pd.Series, named_as_date: bool) -> pd.Series | None:
    """Dates written as 20240131 or 202401, as Unix time, or as a spreadsheet's count of days."""
    low, high = numbers.min(), numbers.max()
    whole = (numbers.dropna() % 1 == 0).all()
    for form, scale in (("%Y%m%d", 1e4), ("%Y%m", 1e2), ("%Y%m%d%H%M", 1e8), ("%Y%m%d%H", 1e6)):
        if whole and low >= 1800 * scale and high < 2200 * scale:
            text = numbers.astype("Int64").astype("string")
            dates = pd.to_datetime(text, format=form, errors="coerce")
            if dates.count() == numbers.count():
                return dates
    for per_second in (1, 1e3, 1e6, 1e9):
        if low >= 3e8 * per_second and high < 5e9 * per_second:
            return pd.to_datetime((numbers * (1e6 / per_second)).round(), unit="us")
    if named_as_date and low >= 20_000 and high < 80_000:
        return pd.to_datetime((numbers * 86_400).round(), unit="s", origin="1899-12-30")
    return None


def _text_as_dates(
    text: pd.Series, day_first: bool | None, timezone: str | None, notes: list[str]
) -> pd.Series:
    plain = text.str.lstrip("'").str.replace(r"\s+", " ", regex=True)
    plain = plain.str.replace(r"^(\d{4})[/.年](\d\d?)[/.月](\d\d?)日?", r"\1-\2-\3", regex=True)
    if not plain.str.contains(_DAY_AND_MONTH.replace("(", "(?:")).any():
        return _checked(_parsed(plain, timezone), text)
    plain = plain.str.replace(r"^(\d\d?[-/.]\d\d?[-/.])(69|[7-9]\d)\b", r"\1 19\2", regex=True)
    plain = plain.str.replace(r"^(\d\d?[-/.]\d\d?[-/.])(\d\d)\b", r"\1 20\2", regex=True)
    readings = {
        order: _parsed(plain.str.replace(_DAY_AND_MONTH, form, regex=True), timezone)
        for order, form in ((True, r"\3-\2-\1"), (False, r"\3-\1-\2"))
        if day_first in (None, order)
    }
    best = max(readings.values(), key=lambda dates: dates.count())
    if len(readings) == 1 or min(dates.count() for dates in readings.values()) < text.count():
        return _checked(best, text)
    differs = (readings[True] != readings[False]) & text.notna()
    if not differs.any():
        return best
    regular = [order for order, dates in readings.items() if is_gapless(dates)]
    row = first_row(differs)
    if len(regular) != 1:
        raise DataError(
            f"row {row}, column {quoted(text.name)}: {quoted(text[row])} is ambiguous, as it could "
            "have the day or the month first; pass --day-first or --month-first"
        )
    notes.append(
        f"read {quoted(text[row])} with the {'day' if regular[0] else 'month'} first, which alone "
        "gives even steps; --day-first or --month-first sets it"
    )
    return readings[regular[0]]


def _checked(dates: pd.Series, text: pd.Series) -> pd.Series:
    if (failed := dates.isna() & text.notna()).any():
        row = first_row(failed)
        raise DataError(f"row {row}, column {quoted(text.name)}: {quoted(text[row])} is not a date")
    return dates


def _parsed(text: pd.Series, timezone: str | None) -> pd.Series:
    """NaT for what is no date. Offsets that vary become the latest one, or the wall clock."""
    has_offset = text.str.contains(_OFFSET.replace("(:", "(?::")).fillna(False)
    if not has_offset.any():
        return _parsed_in_any_format(text, utc=False)
    if (bare := ~has_offset & text.notna() & text.str.match(r"\d").fillna(False)).any():
        row = first_row(bare)
        raise DataError(
            f"row {row}, column {quoted(text.name)}: {quoted(text[row])} has "
            "no time zone, and other rows have one"
        )
    instants = _parsed_in_any_format(text, utc=True)
    if timezone is not None or instants.isna().any():
        return instants
    wall = _parsed_in_any_format(text.str.replace(_OFFSET, r"\1", regex=True), utc=False)
    offsets = wall - instants.dt.tz_localize(None)
    if offsets.nunique() > 1 and (wall - wall.dt.normalize()).nunique() == 1:
        return wall  # Days are 23 or 25 hours long where the clocks change.
    return instants.dt.tz_convert(fixed_offset(offsets.iloc[instants.argmax()]))


def _parsed_in_any_format(text: pd.Series, utc: bool) -> pd.Series:
    """ISO 8601 is fast, one guessed format is slower, and a format for each cell is the slowest."""
    text = text.where(text.str.contains(r"\d").fillna(False))  # Not "now" or "today".
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=utc).dt.as_unit("us")
    for guess in (True, False):
        rest = text[dates.isna() & text.notna()]
        # The general parser would swap a month of 13 with the day, and make up what is missing.
        swapped = rest.str.match(r"\d{4}-(?:1[3-9]|[2-9]\d)")
        rest = rest[~swapped & rest.map(looks_like_date).astype(bool)]
        if rest.empty:
            break
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            form = guess_datetime_format(rest.iloc[0]) if guess else "mixed"
            if re.fullmatch(rf"{_MONTH}-\d\d", rest.iloc[0], re.IGNORECASE):
                form = "%b-%y"
            if form is not None:
                more = pd.to_datetime(rest, format=form, errors="coerce", utc=utc)
                dates = dates.fillna(more.dt.as_unit("us"))
    return dates


def _in_zone(times: pd.Series, timezone: str) -> pd.Series:
    try:
        zone = pd.Timestamp(0, tz=timezone).tz
    except (KeyError, ValueError, OSError) as error:
        raise DataError(f"--timezone {timezone!r} is not a zone such as Europe/Berlin") from error
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    in_order = times if times.iloc[0] <= times.iloc[-1] else times[::-1]
    # Of a repeated hour, the first is in summer time.
    is_first = ~in_order.duplicated().to_numpy()
    local = in_order.dt.tz_localize(zone, ambiguous=is_first, nonexistent="NaT")[times.index]
    if local.isna().any():
        row = first_row(local.isna())
        raise DataError(f"row {row}, column {quoted(times.name)}: {timezone} has no {times[row]}")
    return local
