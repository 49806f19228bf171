"""Spellings of the time, and calendars."""

import datetime

import numpy as np
import pandas as pd
import pytest

from tsfast.data import DataError, read
from tsfast.data.reader import read_table
from tsfast.data.timeline import following, frequency_of, season_of, subdivided


def table(times, header="when"):
    return f"{header},v\n" + "".join(f"{time},{i}.5\n" for i, time in enumerate(times))


def assert_reads_as(frame, times):
    assert frame.index.tolist() == list(times) and list(frame.columns) == ["v"]
    assert frame["v"].tolist() == [i + 0.5 for i in range(len(times))]


HOURS = pd.date_range("2021-12-12 01:00", periods=60, freq="h")
DAYS = pd.date_range("2021-11-20", periods=70)
WEEKS = pd.date_range("2020-10-05", periods=30, freq="W-MON")
MONTHS = pd.date_range("1997-08-01", periods=40, freq="MS")
QUARTERS = pd.date_range("1996-04-01", periods=30, freq="QS")


def quarters(form):
    return [form.format(y=t.year, yy=f"{t:%y}", q=t.quarter) for t in QUARTERS]


def ending(form):
    """Midnight is hour 24 of the day before."""
    before = HOURS - pd.Timedelta(hours=1)
    return [t.strftime(form).format(t.hour + 1) for t in before]


def spelled(times, *forms):
    return [(times, times.strftime(form), "when") for form in forms]


SPELLINGS = [
    *spelled(HOURS, "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H.%M", "%Y-%m-%d %H", "%Y%m%dT%H%M%S"),
    *spelled(HOURS, "%Y%m%d%H%M%S", "%Y%m%d %H:%M", "%d%b%Y:%H:%M:%S", "%b %d %Y %I%p", "%c"),
    *spelled(HOURS, "%Y-%m-%d %H:%M PST", "%Y-%m-%d %Hh%M", "%Y-%m-%d_%H-%M-%S", "%y/%m/%d %H:%M"),
    *spelled(DAYS, "%y-%m-%d", "%d/%m/%y", "%m/%d/%y", "%G-W%V-%u", "%y%m%d", "%Y%j", "%d %B %y"),
    *spelled(DAYS[:9], "%y-%m-%d"),
    *spelled(WEEKS, "%G-W%V", "%GW%V", "W%V %G", "%G week %V", "%G%V"),
    *spelled(MONTHS, "%YM%m", "%Y-M%m", "%Ym%-m", "%b-%y", "%B %Y", "%m/%Y", "%Y %b", "%Y%m"),
    *[
        (QUARTERS, quarters(form), "when")
        for form in ("{y}Q{q}", "{y} Q{q}", "{y}-q{q}", "Q{q} {y}", "Q{q}/{yy}", "{q}Q{yy}")
    ],
    (QUARTERS, quarters("{y},Q{q}"), "Year,Quarter"),
    (QUARTERS, quarters("{y},Q0{q}"), "Year,Period"),
    (HOURS, [repr(44542 + hour / 24) for hour in range(1, 61)], "time"),
    (WEEKS, WEEKS.strftime("%G,%V"), "year,week"),
    (WEEKS[:10], WEEKS[:10].strftime("%G%V"), "week"),
    (MONTHS, MONTHS.strftime("%b,%Y"), "Month,Year"),
    (DAYS, DAYS.strftime("%Y,%j"), "YEAR,DOY"),
    (HOURS, HOURS.strftime("%y,%m,%d,%H,%M"), "#YY,MM,DD,hh,mm"),
    (HOURS, HOURS.strftime("%Y,%m,%d,%H:%M"), "year,month,day,time"),
    (HOURS, [f"{i},{t:%Y,%m,%d,%H}" for i, t in enumerate(HOURS)], "No,year,month,day,hour"),
    (HOURS, ending("%m/%d/%Y {:02}:00"), "Hour Ending"),
    (HOURS, ending("%Y-%m-%d,{}"), "date,hour"),
    (HOURS, ending("%Y%m%d,{}00"), "date,time"),
    (HOURS, HOURS.strftime("%H.%M.%S,%d/%m/%Y"), "Time,Date"),
    (DAYS, [f"{t:%F},00:0{i % 7}:{10 + i % 43}" for i, t in enumerate(DAYS)], "date,time on site"),
]


@pytest.mark.parametrize(("times", "cells", "header"), SPELLINGS, ids=[s[1][0] for s in SPELLINGS])
def test_a_spelling(parse, times, cells, header):
    assert_reads_as(parse(table(cells, header)), times)


@pytest.mark.parametrize("header", ["date time", "stamp"])
@pytest.mark.parametrize("form", ["%F %T", "%m/%d/%Y %I:%M %p"])
def test_a_date_and_a_clock_between_spaces(parse, header, form):
    assert_reads_as(parse(table(HOURS.strftime(form), header).replace(",", "  ")), HOURS)


@pytest.mark.parametrize(("first", "years"), [(1949, 12), (1920, 20), (1990, 30), (1901, 120)])
def test_the_century_keeps_a_series_in_order_and_in_the_past(parse, first, years):
    first = min(first, datetime.date.today().year - years)
    months = pd.date_range(str(first), periods=12 * years, freq="MS")
    assert_reads_as(parse(table(months.strftime("%b-%y"))), months)
    assert parse(table(months.strftime("%b-%y")[::-1])).index.tolist() == list(months)


def test_a_clock_alone_runs_past_midnight(parse):
    times = pd.date_range("1970-01-01 22:00", periods=50, freq="15min")
    assert_reads_as(parse(table(times.strftime("%H:%M"), "time")), times)


def test_zone_letters_that_change(parse):
    hours = pd.date_range("2023-11-04", periods=72, freq="h", tz="America/New_York")
    for options in ({}, {"timezone": "America/New_York"}):
        assert_reads_as(parse(table(hours.strftime("%F %R %Z")), **options), hours)
    with pytest.raises(DataError, match=r"row 2.*unknown zone; pass --timezone"):
        parse(table(hours.strftime("%F %R X%Z")))


@pytest.mark.parametrize("step", [1, 1000, 1_000_000])
def test_large_rising_numbers_are_not_the_time(parse, step):
    frame = parse(table(range(10**9, 10**9 + 50 * step, step), "meter"))
    assert list(frame.columns) == ["meter", "v"] and frequency_of(frame.index) is None


def sessions(clocks, days="B", count=35, start="2024-02-26"):
    dates = pd.date_range(start, periods=count, freq=days)
    return pd.DatetimeIndex([f"{day:%F} {clock}" for day in dates for clock in clocks])


def moved(times, places, days):
    return pd.DatetimeIndex(
        [t + pd.Timedelta(days=days * (i in places)) for i, t in enumerate(times)]
    )


_NYSE = sessions([f"{hour}:30" for hour in range(9, 16)])
_SHOP = sessions([f"{hour}:00" for hour in range(8, 18)], "D")
_MONTH_DAYS = pd.date_range("2020-01-01", "2021-12-31")
CALENDARS = {
    "trading hours": (_NYSE, 7),
    "a few days of them": (_NYSE[:42], 7),
    "in a zone": (_NYSE.tz_localize("America/New_York"), 7),
    "a lunch break": (sessions(["9:30", "10:00", "10:30", "13:00", "13:30"]), 5),
    "every day": (_SHOP, 10),
    "short Saturdays": (
        _SHOP[(_SHOP.day_of_week < 5) | (_SHOP.day_of_week == 5) & (_SHOP.hour < 12)],
        10,
    ),
    "round the clock on weekdays": (sessions([f"{hour}:00" for hour in range(24)]), 24),
    "last trading days": (moved(pd.date_range("2018", periods=40, freq="BME"), (2, 14), -1), 12),
    "first trading days": (moved(pd.date_range("2018", periods=35, freq="BMS"), (0, 12), 1), 12),
    "holiday weeks": (moved(pd.date_range("2020", periods=40, freq="W-FRI"), (0, 14, 34), -1), 52),
    "1st and 15th": (pd.date_range("2020", periods=40, freq="SMS"), 24),
    "15th and last": (pd.date_range("2020", periods=40, freq="SME"), 24),
    "5th and 20th": (_MONTH_DAYS[_MONTH_DAYS.day.isin([5, 20])], 24),
    "dekads": (_MONTH_DAYS[_MONTH_DAYS.day.isin([1, 11, 21])], 36),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_has_no_gaps_and_dates_the_future(name):
    times, season = CALENDARS[name]
    past = times[:-5]
    frame = read(pd.Series(np.arange(len(past)) + 0.5, past, name="v"))
    assert_reads_as(frame, past)
    assert following(frame.index, 5).tolist() == list(times[-5:])
    assert season_of(frame.index) == season
    pd.testing.assert_frame_equal(read(frame), frame)
    holed = read(frame.drop(past[9]).reset_index())
    assert np.flatnonzero(holed["v"].isna()).tolist() == [9] and len(holed) == len(frame)
    short = read_table(frame[-4:].reset_index(), like=frame.attrs["reading"])
    assert following(short.frame.index, 5, short.frequency).tolist() == list(times[-5:])


def test_opening_hours_with_offsets_keep_their_wall_clock(parse):
    frame = parse(table(_NYSE.tz_localize("America/New_York")))
    assert_reads_as(frame, _NYSE)
    assert frequency_of(frame.index) == "h Mon,Tue,Wed,Thu,Fri 09:30-15:30"
    assert subdivided(frame.index, 2)[13] == pd.Timestamp("2024-02-26 16:00")


def test_one_outage_is_no_calendar(parse):
    hours = pd.date_range("2024-01-01", periods=240, freq="h")
    for kept in (hours.day_of_week < 5, (hours.day != 3) | (hours.hour < 8), hours.hour != 3):
        assert parse(table(hours[kept])).index.tolist() == list(hours)
