"""Grids, dates without years, and tables among other content."""

import calendar
import io

import numpy as np
import pandas as pd
import pytest

import tsfast
from tsfast.data import DataError, read
from tsfast.data.timeline import following

MONTHS = list(calendar.month_abbr)[1:]


def smooth(start, count, frequency):
    times = pd.date_range(start, periods=count, freq=frequency, unit="us")
    return pd.Series(np.sin(np.arange(count) / 3).round(3) + 5, times)


def folded(series, row, names):
    grid = pd.DataFrame(series.to_numpy().reshape(-1, len(names)), columns=names)
    return grid.set_axis(series.index[:: len(names)].strftime(row)).rename_axis("Date")


def assert_is(frame, series):
    assert frame.shape[1] == 1 and list(frame.index) == list(series.index)
    np.testing.assert_allclose(frame.iloc[:, 0], series)


HOURS = [f"{hour:02}:00" for hour in range(24)]
HALVES = [f"{step // 2 % 24}:{step % 2 * 3}0" for step in range(1, 49)]
GRIDS = {
    "months": (smooth("1995", 60, "MS"), "%Y", MONTHS),
    "long names": (smooth("1995", 60, "MS"), "%Y", [n.upper() for n in calendar.month_name[1:]]),
    "month numbers": (smooth("1995", 60, "MS"), "%Y", list(range(1, 13))),
    "quarters": (smooth("1995", 40, "QS"), "%Y", ["Q1", "Q2", "Q3", "Q4"]),
    "clocks": (smooth("2021-03-01", 120, "h"), "%F", HOURS),
    "spans": (smooth("2021-03-01", 120, "h"), "%F", [f"{h}-{h[:3]}59" for h in HOURS]),
    "hours ending": (smooth("2021-03-01 01:00", 120, "h"), "%F", [f"HE{n + 1}" for n in range(24)]),
    "hour numbers": (smooth("2021-03-01", 120, "h"), "%F", list(range(24))),
    "half hours to midnight": (smooth("2021-03-01 00:30", 240, "30min"), "%F", HALVES),
}


@pytest.mark.parametrize("kind", GRIDS)
def test_a_grid_is_one_series_unless_a_flag_keeps_its_columns(parse, kind):
    series, row, names = GRIDS[kind]
    text = folded(series, row, names).to_csv()
    assert_is(frame := parse(text), series)
    assert "--no-transpose" in "".join(frame.attrs["notes"])
    assert list(parse(text, transpose=False)) == [*map(str, names)]
    assert list(parse(text, columns=names[:4])) == [*map(str, names[:4])]


@pytest.mark.parametrize("kind", ["months", "clocks"])
def test_a_grid_on_its_side(parse, kind):
    assert_is(parse(folded(*GRIDS[kind]).T.rename_axis("Step").to_csv()), GRIDS[kind][0])


def test_a_grid_with_a_total_and_an_unfinished_year(parse):
    series = smooth("1995", 60, "MS")
    grid = folded(series.where(series.index < "1999-08"), "%Y", MONTHS)
    frame = parse(grid.assign(Annual=grid.sum(axis=1))[::-1].to_csv())
    assert_is(frame, series[:55])
    assert "no step of a year: 'Annual'" in "".join(frame.attrs["notes"])


def test_a_grid_of_days_for_each_station(parse):
    series = smooth("2020", 182, "D")
    days = series.index
    grid = series.set_axis([days.year, days.month, days.day]).unstack().add_prefix("d")
    table = pd.concat({"hill": grid, "port": grid + 1}, names=["station", "year", "month"])
    frame = parse(table.to_csv())
    assert_is(frame[["hill"]], series)
    assert_is(frame[["port"]], series + 1)
    table.iloc[1, 30] = 4
    with pytest.raises(DataError, match=r"row 3 \(d31\) has a value for a day that does not exist"):
        parse(table.to_csv())


@pytest.mark.parametrize(("first", "levels"), [(0, 0), (0, 9), (1, 9)])
def test_numbered_shops_are_no_hours(first, levels):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(50, 24)) + levels * rng.random(24)
    frame = pd.DataFrame(values, pd.date_range("2020", periods=50), range(first, first + 24))
    assert read(frame).shape == (50, 24)


def test_a_model_of_a_grids_columns_goes_on_reading_them(tmp_path):
    folded(smooth("1900", 720, "MS"), "%Y", MONTHS).to_csv(file := tmp_path / "grid.csv")
    model = tsfast.fit(read(file, transpose=False), "dlinear", epochs=1)
    assert model.columns == MONTHS
    model._reading = {}  # As an earlier release stored it.
    assert list(model.predict(file)) == MONTHS


def parts_of(series, **columns):
    fields = {name: getattr(series.index, field) for name, field in columns.items()}
    return pd.DataFrame({**fields, "y": series.to_numpy()})


@pytest.mark.parametrize(
    ("series", "columns"),
    [
        (smooth("1970", 100, "h"), {"Month": "month", "Day": "day", "Hour": "hour"}),
        (smooth("1971-11-20", 200, "D"), {"mo": "month", "dy": "day"}),
        (smooth("1970-05-01", 100, "h"), {"DOY": "day_of_year", "hr": "hour"}),
    ],
)
def test_fields_without_a_year(parse, series, columns):
    assert_is(frame := parse(parts_of(series, **columns).to_csv(index=False)), series)
    assert "the dates have no year" in frame.attrs["notes"][0]
    assert_is(parse(parts_of(series, **columns)[::-1].to_csv(index=False)), series)


def test_each_series_without_a_year_starts_anew(parse):
    one = parts_of(series := smooth("1970", 90, "D"), Month="month", Day="day")
    frame = parse(pd.concat([one.assign(site="a"), one.assign(site="b")]).to_csv(index=False))
    assert_is(frame[["b"]], series)


def test_a_month_and_a_day_that_only_describe_the_rows_stay_values(parse):
    table = parts_of(smooth("1970", 200, "D"), month="month", day="day")
    for own in (table.rename_axis("step").reset_index(), table.sample(frac=1, random_state=0)):
        assert list(parse(own.to_csv(index=False))) == ["month", "day", "y"]


@pytest.mark.parametrize("name", ["PST", "UTC", "cet", "Time_EST", "LST"])
def test_a_clock_as_a_number_under_a_zones_name(parse, name):
    table = parts_of(series := smooth("2020-05-04", 200, "15min"), Year="year", DOY="day_of_year")
    table.insert(2, name, 100 * series.index.hour + series.index.minute)
    assert_is(parse(table.to_csv(index=False)), series)


@pytest.mark.parametrize(
    ("series", "form"),
    [
        (smooth("1998", 96, "MS"), "%y-%b"),
        (smooth("2011", 40, "MS"), "%y-%b"),
        (smooth("2011", 40, "MS"), "%b-%y"),
        (smooth("1970-01-05", 70, "D"), "%d-%b"),
        (smooth("1970-01-05", 70, "D"), "%b %d"),
    ],
)
def test_a_number_beside_a_month_is_its_year_or_its_day(parse, series, form):
    assert_is(parse(series.rename("y").rename_axis("when").to_csv(date_format=form)), series)


@pytest.mark.parametrize("name", ["T", "t", "Index"])
@pytest.mark.parametrize("decimals", [0, 1])
def test_a_measurement_with_the_name_of_a_time(parse, name, decimals):
    values = np.random.default_rng(0).normal(18, 1, (400, 3)).round(decimals)
    values[300, 1] = np.nan
    frame = pd.DataFrame(values, columns=["CO", name, "RH"])
    np.testing.assert_array_equal(parse(frame.to_csv(index=False)), frame)


@pytest.mark.parametrize("quoting", [0, 1])
def test_two_columns_under_a_title_without_a_comma(parse, quoting):
    counts = pd.Series(range(500, 530), pd.RangeIndex(1980, 2010, name="Year"), name="Count")
    for title in ("Counts\n", '"Counts, all made up"\n\n"Source: none"\n'):
        assert_is(parse(title + counts.to_csv(quoting=quoting)), counts)


SALES = smooth("2015", 30, "MS").rename("sales").rename_axis("date")


def workbook(**sheets):
    openpyxl, stream = pytest.importorskip("openpyxl"), io.BytesIO()
    book = openpyxl.Workbook()
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for line in text.splitlines():
            sheet.append([cell or None for cell in line.split(",")])
    book.save(stream)
    return stream.getvalue()


def test_a_cover_and_a_list_of_contents_are_passed_over(parse):
    sheets = {"Cover": "Sales\nPublished,2020-01-01", "Contents": "1,Sales\n2,Costs\n3,Notes"}
    frame = parse(workbook(**sheets, Data=SALES.to_csv(), More=(2 * SALES).to_csv()))
    assert_is(frame, SALES)
    assert "read sheet 'Data'" in frame.attrs["notes"][0]


@pytest.mark.parametrize("is_excel", [False, True])
@pytest.mark.parametrize(
    "second",
    ["By year\nyear,sales\n2015,60\n2016,61\n", "date,a,b\n2015-01-01,1,2\n2015-02-01,3,4\n"],
)
def test_a_second_table_is_left_out_and_named(parse, second, is_excel):
    text = f"{SALES.to_csv()}\n{second}"
    assert_is(frame := parse(workbook(Data=text) if is_excel else text), SALES)
    assert "a second table" in "".join(frame.attrs["notes"])


def test_a_bad_row_after_an_empty_one_is_no_second_table(parse):
    text = SALES.to_csv().replace("2016-01-01", "\nJanuary")
    with pytest.raises(DataError, match="'January' is not a date"):
        parse(text)


@pytest.mark.parametrize("months", [1, 3])
def test_bills_about_a_month_or_a_quarter_apart(parse, months):
    days = np.random.default_rng(0).integers(-3, 4, 30) + 30 * months
    bills = SALES.set_axis(pd.Timestamp("2019-01-20") + pd.to_timedelta(days.cumsum(), "D"))
    assert_is(frame := parse(bills.to_csv()), bills)
    assert following(frame.index, 1)[0] == bills.index[-1] + pd.DateOffset(months=months)
    assert list(parse(bills.drop(bills.index[9]).to_csv())["sales"].isna()).index(True) == 9


@pytest.mark.parametrize("marker", [":", "MM", "'-", "..."])
@pytest.mark.parametrize("delimiter", [",", " "])
def test_more_markers(parse, marker, delimiter):
    holed = SALES.mask(SALES.index.month < 3)
    assert_is(parse(holed.to_csv(sep=delimiter, na_rep=marker)), holed)


def test_millimetres_are_a_unit(parse):
    frame = parse("rain,snow\nmm,mm\n" + "1.5,2\n3,4\n" * 4)
    assert frame.shape == (8, 2) and frame.notna().all(axis=None)


LONG = pd.concat({"New York": SALES, "Oslo": -SALES}, names=["city"]).reset_index()


def test_a_non_breaking_space_does_not_split_a_series():
    table = LONG.copy()
    table.loc[10:20, "city"] = "New\u00a0York"
    pd.testing.assert_frame_equal(read(table), read(LONG))


@pytest.mark.parametrize("table", [LONG.assign(sales=None), LONG.drop(columns="sales")])
def test_a_long_table_without_values_is_told_so(parse, table):
    with pytest.raises(DataError, match="a long table with no values"):
        parse(table.to_csv(index=False))


@pytest.mark.parametrize("way", ["arrow", "polars", "polars without arrow"])
def test_polars_and_arrow_tables(way, monkeypatch):
    columns = {name: LONG[name].tolist() for name in LONG} | {"date": LONG["date"].dt.date.tolist()}
    if way == "arrow":
        table = pytest.importorskip("pyarrow").table(columns)
    else:
        table = pytest.importorskip("polars").DataFrame(columns)
    if "without" in way:
        monkeypatch.setattr(type(table), "to_pandas", lambda _: __import__("an absent package"))
    pd.testing.assert_frame_equal(read(table), read(LONG))
