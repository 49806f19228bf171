import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from tsfast.data import DataError, _problems, read, to_csv
from tsfast.data.timeline import following, frequency_of, season_of

CLEAN = pd.DataFrame(
    {"température": [1.5, -2.25, 1234.5, 0.125] * 5, "load": np.arange(20) * 1000.0 + 7},
    pd.date_range("2024-03-05", periods=20, freq="D", name="date", unit="us"),
)
TEXT = CLEAN.to_csv(lineterminator="\n")


def written(method, frame=CLEAN, **options):
    stream = io.BytesIO()
    getattr(frame, method)(stream, **options)
    return stream.getvalue()


def saved(function, *arrays, **named):
    stream = io.BytesIO()
    function(stream, *arrays, **named)
    return stream.getvalue()


def grouped(thousands, decimal, delimiter):
    marks = str.maketrans({",": thousands, ".": decimal})
    return CLEAN.map(lambda value: f"{value:,}".translate(marks)).to_csv(sep=delimiter)


def dated(form):
    return CLEAN.to_csv(date_format=form)


SAME_AS_CLEAN = {
    "plain": TEXT,
    "tabs": CLEAN.to_csv(sep="\t"),
    "spaces": CLEAN.to_csv(sep=" "),
    "gzip": gzip.compress(TEXT.encode()),
    **{
        name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "doubled cr": TEXT.replace("\n", "\r\r\n"),
    "decimal commas": CLEAN.to_csv(sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(decimal=","),
    "thousands with commas": grouped(",", ".", ","),
    "thousands with dots": grouped(".", ",", ";"),
    "thousands with spaces": grouped("\u202f", ",", "\t"),
    "thousands with apostrophes": grouped("'", ".", ";"),
    "true minus": TEXT.replace(",-", ",−"),
    "title": "Readings, site 4\n\n" + TEXT,
    "padded title": "Readings,,\nExported,2024-01-01 by hand,\n,,\n" + TEXT,
    "excel's separator line": "sep=;\n" + CLEAN.to_csv(sep=";"),
    "empty rows": "\n" + TEXT.replace("\n", "\n,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in TEXT.splitlines()),
    "stray spaces": TEXT.replace(",", " , ").replace("\n", " \n"),
    "quoted": CLEAN.to_csv(quoting=1),
    "row numbers": CLEAN.reset_index().to_csv(),
    "time last": CLEAN.assign(WHEN=CLEAN.index).to_csv(index=False),
    "newest first": CLEAN[::-1].to_csv(),
    "shuffled": CLEAN.sample(frac=1, random_state=0).to_csv(),
    **{
        form: dated(form)
        for form in (
            *("%m/%d/%Y", "%d/%m/%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%Y", "%B %d, %Y"),
            *("%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y"),
        )
    },
    "unix time": CLEAN.set_axis(CLEAN.index.as_unit("s").astype("int64").rename("t")).to_csv(),
    "date and time apart": CLEAN.assign(time="00:00").to_csv(),
    "parquet": written("to_parquet"),
    "xlsx": written("to_excel"),
    "xlsx with margins": written("to_excel", startrow=3, startcol=2),
    "npz": saved(np.savez_compressed, date=CLEAN.index.to_numpy(), **CLEAN),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_the_same_as_a_clean_file(parse, name):
    pd.testing.assert_frame_equal(parse(SAME_AS_CLEAN[name]).rename_axis("date"), CLEAN)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.to_csv(header=False),
        CLEAN.to_csv(header=False, index=False),
        CLEAN.to_csv(header=False, index=False, sep=";", decimal=","),
        CLEAN.set_axis([0, 1], axis=1).to_csv(index=False),
        saved(np.save, CLEAN.to_numpy()),
        saved(np.savez, data=CLEAN.to_numpy().astype(">f4")[:, :, None]),
    ],
    ids=range(6),
)
def test_without_names(parse, content):
    frame = parse(content)
    assert list(frame.columns) == ["0", "1"]
    np.testing.assert_array_equal(frame, CLEAN)


def test_one_column_with_decimal_commas(parse):
    assert parse("value\n1,5\n2\n-3,25\n")["value"].tolist() == [1.5, 2, -3.25]


def test_a_cyrillic_code_page(parse):
    text = TEXT.replace("température", "температура воздуха").replace("load", "нагрузка")
    assert list(parse(text.encode("cp1251")).columns) == ["температура воздуха", "нагрузка"]


def test_reading_a_result_again_changes_nothing(parse):
    frame = parse(TEXT.replace("2024-03-07,1234.5,2007.0\n", "").replace("load", "=load"))
    assert "'=load" in to_csv(frame)
    for again in (read(frame), parse(to_csv(frame))):
        pd.testing.assert_frame_equal(again, frame)


@pytest.mark.parametrize(("choice", "columns"), [("none", ["step", "n"]), ("n", ["step"])])
def test_a_chosen_time_column_survives_a_second_reading(parse, choice, columns):
    frame = parse("step,n\n1,10\n2,20\n3,30\n", time_column=choice)
    assert list(frame.columns) == columns
    pd.testing.assert_frame_equal(read(frame), frame)


def test_whatever_is_missing_or_left_out_is_reported(parse, caplog):
    frame = parse(
        "time,a,site,b,void,b\n2024-01-01,1,x,,,1\n2024-01-02,N/A,x,2,,1\n2024-01-04,-,y,#N/A,,1\n"
        "2024-01-05,4,y,5,,1\n"
    )
    assert frame.fillna(0).T.to_numpy().tolist() == [
        [1, 0, 0, 0, 4],
        [0, 2, 0, 0, 5],
        [1, 1, 0, 1, 1],
    ]
    for note in (
        "no measurements: 'site'",
        "empty columns: 'void'",
        "the first at 2024-01-03",
        "7 value(s)",
        "second column 'b'",
    ):
        assert note in caplog.text and note in " ".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    ("frequency", "season"),
    [
        ("15min", 96),
        ("h", 24),
        ("D", 7),
        ("B", 5),
        ("W-TUE", 52),
        ("MS", 12),
        ("ME", 12),
        ("BME", 12),
        ("QE", 4),
        ("YS", 1),
        (pd.DateOffset(months=1), 12),
    ],
)
@pytest.mark.parametrize("gaps", [[], [3, 10, 11]])
def test_calendars_are_regular_with_or_without_gaps(parse, frequency, season, gaps):
    times = pd.date_range("2001-01-15", periods=43, freq=frequency, unit="us")
    frame = parse(pd.DataFrame({"x": range(40)}, times[:40]).drop(times[gaps]).to_csv())
    assert frame.index.equals(times[:40]) and np.flatnonzero(frame["x"].isna()).tolist() == gaps
    assert following(frame.index, 3).equals(times[40:])
    assert season_of(frame.index) == season and frequency_of(frame.index)


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
def test_daylight_saving(parse, start):
    hours = pd.date_range(start, periods=72, freq="h", tz="Europe/Berlin", unit="us")
    hourly = pd.DataFrame({"x": np.arange(72.0)}, hours)
    local = hourly.tz_localize(None)
    for frame in (
        parse(hourly.to_csv()),
        parse(written("to_parquet", hourly)),
        parse(local.to_csv(), timezone="Europe/Berlin"),
        parse(local[::-1].to_csv(), timezone="Europe/Berlin"),
    ):
        assert (frame.index == hours).all() and frame["x"].tolist() == list(range(72))
    daily = pd.DataFrame({"x": range(5)}, pd.date_range(start, periods=5, tz="Europe/Berlin"))
    for frame in (parse(daily.to_csv()), read(daily)):
        assert frequency_of(frame.index) == "D" and frame["x"].count() == len(frame) == 5


def test_a_wandering_clock_is_put_on_its_step(parse):
    seconds = 60 * np.arange(50) + np.random.default_rng(0).integers(-2, 3, 50)
    frame = parse(
        pd.DataFrame({"x": range(50)}, pd.to_datetime(seconds + 10**9, unit="s")).to_csv()
    )
    assert frequency_of(frame.index) == "min" and frame["x"].tolist() == list(range(50))


def test_day_or_month_first(parse):
    text = "date,x\n01/02/2024,1\n02/02/2024,2\n03/02/2024,3\n"
    with pytest.raises(DataError, match=r"row 2, column 'date'.*--day-first or --month-first"):
        parse(text)
    assert frequency_of(parse(text, day_first=True).index) == "D"
    assert frequency_of(parse(text, day_first=False).index) == "1 month(s)"


def test_a_decimal_mark_or_a_thousands_separator(parse):
    text = "a;b\n1.234;5\n2.500;6\n"
    with pytest.raises(DataError, match=r"row 2, column 'a'.*--decimal"):
        parse(text)
    assert [parse(text, decimal=mark)["a"][0] for mark in ".,"] == [1.234, 1234]


def replaced(row, line):
    lines = TEXT.splitlines()
    lines[row - 1] = line
    return "\n".join(lines)


REFUSED = [
    (replaced(2, "2024-03-05,oops,1"), "row 2, column 'température': 'oops' is not a number"),
    (replaced(9, "2024-03-12,1,12 kW"), "row 9, column 'load': '12 kW' is not a number"),
    (replaced(9, "2024-03-12,1,-inf"), "row 9, column 'load': .* is infinite"),
    (replaced(9, "2024-03-12,1e999,NA"), "row 9, column 'température': .* is infinite"),
    (replaced(9, "2024-03-05,1,2"), "row 9, column 'date': the time 2024-03-05.* repeats row 2"),
    (replaced(9, ",1,2"), "row 9, column 'date': no time"),
    (replaced(9, "2024-13-12,1,2"), "row 9, column 'date': '2024-13-12' is not a date"),
    (replaced(9, "2024-03-12 11:00,1,2"), "row 9, column 'date': .* off the usual step"),
    (replaced(21, "9024-03-24,1,2"), "rows 20 and 21, column 'date': the gap from"),
    (replaced(21, "Total,1,2"), "row 21, column 'date': 'Total' is not a date"),
    ("t,x\n1,1\n2,1\n3,1\n9000000000,1\n", "rows 4 and 5, column 't': the gap from"),
    ("time,x\n2024-10-27 01:00,1\n2024-10-27 02:00,1\n2024-10-27 02:00,1\n", "pass --timezone"),
    ("a,b\n" + "1,2\n" * 300 + "1,2,3\n", "row 302 has 3 cells, not 2"),
    ("a,b\n1,2\n3,4,5\n6,7\n", "row 3 has 3 cells, not 2"),
    ("", "it is empty"),
    ("a,b\n", "a header and no rows"),
    ("some,words\nand,more\n", "no rows of numbers"),
    (bytes(range(256)), "it is not CSV"),
    (gzip.compress(TEXT.encode())[:-20], "gzip stream is damaged"),
    (written("to_parquet")[:-20], "it is damaged"),
    (written("to_excel")[:-200], "it is damaged"),
    (saved(np.save, np.array([{}])), "pickled objects"),
    (saved(np.save, np.array([1j, 2])), "complex numbers"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_what_cannot_be_read_is_named(parse, content, message):
    with pytest.raises(DataError, match=message):
        parse(content)


def test_the_limits_of_size(parse, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"shape": (10**9, 9), "descr": "<f8", "fortran_order": False}
    )
    with pytest.raises(DataError, match="limit of 100,000,000 cells"):
        parse(header.getvalue())
    monkeypatch.setattr(_problems, "MAX_BYTES", 10_000)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("a.npy", bytes(20_000))
    for content in (b"1\n" * 6000, gzip.compress(b"1\n" * 4000) * 2, archive.getvalue()):
        with pytest.raises(DataError, match="more than the limit"):
            parse(content)


def test_choosing_columns_and_sheets(parse):
    assert list(parse(replaced(9, "2024-03-12,oops,2"), columns=["LOAD"]).columns) == ["load"]
    with pytest.raises(DataError, match="no column 'x'; the columns are 'température', 'load'"):
        parse(TEXT, columns=["x"])
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as book:
        CLEAN.to_excel(book, sheet_name="first")
        (2 * CLEAN).to_excel(book, sheet_name="second")
    assert "--sheet" in parse(stream.getvalue()).attrs["notes"][0]
    pd.testing.assert_frame_equal(parse(stream.getvalue(), sheet="second"), 2 * CLEAN)


@pytest.mark.parametrize(
    ("name", "shape", "frequency"),
    [
        ("ETTh1.csv", (17420, 7), "h"),
        ("exchange_rate.txt.gz", (7588, 8), None),
        ("national_illness.csv", (966, 7), "W-TUE"),
    ],
)
def test_the_public_data_sets(shared, name, shape, frequency):
    path = shared / "data" / "forecasting" / name
    frame, plain = read(path), pd.read_csv(path, header=0 if frequency else None)
    assert (frame.shape, frequency_of(frame.index), frame.attrs["notes"]) == (shape, frequency, [])
    np.testing.assert_allclose(frame, plain.iloc[:, -shape[1] :], rtol=1e-12)
