"""Shapes of table, headers, footers and values."""

import io

import numpy as np
import pandas as pd
import pytest

from tsfast.data import DataError, _problems, read

WIDE = pd.DataFrame(
    np.arange(36).reshape(12, 3) % 7 * 1.25 + [10, 20, 30],
    pd.date_range("2022-03-01", periods=12, name="date", unit="us"),
    ["east", "west", "north"],
)
TEXT = WIDE.to_csv(lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)
LONG = WIDE.reset_index().melt("date", var_name="unique_id", value_name="y")


def to_excel(text):
    stream = io.BytesIO()
    rows = [dict(enumerate(line.split(","))) for line in text.splitlines()]
    pd.DataFrame(rows).to_excel(stream, header=False, index=False)
    return stream.getvalue()


def with_cells(form):
    return WIDE.map(form.format).to_csv()


TSF = "# A note\n@relation r\n@attribute series_name string\n@attribute start_timestamp date\n"
SAME_AS_WIDE = {
    "long": LONG.to_csv(index=False),
    "long, by date": LONG.sort_values("date", kind="stable").to_csv(),
    "long, with a label": LONG.rename(columns={"unique_id": "place"}).assign(unit="kg").to_csv(),
    "long, with month names": LONG.to_csv(index=False, date_format="%d %b %Y"),
    "time across": WIDE.T.rename(columns=lambda day: f"{day:%F}").to_csv(),
    "time across, described": WIDE.T.reset_index().assign(note="n").to_csv(index=False),
    "tsf": TSF
    + "@frequency daily\n@data\n"
    + "".join(f"{n}:2022-03-01 00-00-00:{','.join(map(str, v))}\n" for n, v in WIDE.items()),
    "commented header": "# logger 4\n# " + TEXT,
    "comments within": TEXT.replace("\n2022-03-07", "\n# restarted, twice\n2022-03-07"),
    "units": f"{HEADER}\n,°C,m/s,%\n{BODY}",
    "unknown units": f"Survey\n{HEADER}\n,cars,bikes,people\n{BODY}",
    "dashes for units": f"{HEADER}\n,-,-,-\n{BODY}",
    "full-width digits": TEXT.replace(",1", ",１"),
    "yfinance": f"Price,east,west,north\nTicker,A,A,A\nDate,,,\n{BODY}",
    "settings above": f"latitude,52.5\nelevation,38.0\n\n{TEXT}",
    "footer": TEXT + "\nSource: an office, a town, a street, a room, a desk\nRows:,12\n",
    "footer without a break": TEXT + '"Figures are provisional",,,\n',
    "footer in a workbook": to_excel(TEXT + "\nSource: an office"),
    "totals": TEXT + f"Total,{','.join(map(str, WIDE.sum()))}\n",
    "duplicate row": TEXT + TEXT.splitlines()[4],
    "R's header": f"east,west,north\n{BODY}",
    "spaces and decimal commas": WIDE.to_csv(sep=" ", decimal=","),
    **{form: with_cells(form) for form in ("${}", "{} €", "USD {}", "{}%", "R$ {}")},
}


@pytest.mark.parametrize("name", SAME_AS_WIDE)
def test_the_same_as_a_clean_file(parse, name):
    pd.testing.assert_frame_equal(parse(SAME_AS_WIDE[name]).rename_axis("date"), WIDE)


def test_data_in_memory():
    pd.testing.assert_frame_equal(read(LONG), WIDE)
    pd.testing.assert_frame_equal(read(LONG.set_index(["unique_id", "date"])), WIDE)
    pd.testing.assert_frame_equal(read(WIDE["east"]), WIDE[["east"]])
    np.testing.assert_array_equal(read(WIDE.to_numpy()), WIDE)
    assert read(np.ma.masked_equal([1, 5, 2], 5))["0"].isna().tolist() == [False, True, False]


def test_long_tables_with_several_keys_values_and_lengths(parse):
    rows = [(s, i, t, 10 * s + i + t / 8, t % 3) for s in (1, 2) for i in (7, 8) for t in range(6)]
    long = pd.DataFrame(rows[1:], columns=["store", "item", "step", "sales", "price"])
    frame = parse(long.to_csv(index=False))
    assert frame.shape == (6, 8) and frame["sales 2 7"].tolist() == [27 + t / 8 for t in range(6)]
    assert frame["price 1 7"].isna().tolist() == [True] + [False] * 5
    assert list(read(long, columns=["sales"]).columns) == ["1 7", "1 8", "2 7", "2 8"]
    assert list(read(LONG, columns=["west"]).columns) == ["west"]
    with pytest.raises(DataError, match=r"repeats.*--id-column"):
        read(LONG, id_column="none")
    with pytest.raises(DataError, match=r"row 37.*repeats row 14"):
        read(pd.concat([LONG, LONG[13:14].assign(y=0)], ignore_index=True))


def test_years_across(parse):
    years = ",".join(f"{year} [YR{year}]" for year in range(2001, 2005))
    frame = parse(f"Country,Code,{years}\nAland,AL,1,2,..,4\nBland,BL,5,6,7,8\n")
    assert frame.index.tolist() == [2001, 2002, 2003, 2004]
    assert frame.fillna(0).to_dict("list") == {"Aland": [1, 2, 0, 4], "Bland": [5, 6, 7, 8]}


@pytest.mark.parametrize("header", ["", '"V1","V2","V3","V4","V5"\n', "Series,1,2,3,4\n"])
def test_a_series_in_each_row(parse, header):
    frame = parse(f"{header}H1,1.5,2.5,3.5\nH2,5.5,6.5,7.5,8.5\nH3,9.5,8.5\n")
    assert frame.fillna(0).to_dict("list") == {
        "H1": [0, 1.5, 2.5, 3.5],
        "H2": [5.5, 6.5, 7.5, 8.5],
        "H3": [0, 0, 9.5, 8.5],
    }


def test_the_flag_for_rows_without_names(parse):
    assert parse("1,5,2\n4,4,6\n", transpose=True).to_dict("list") == {
        "0": [1, 5, 2],
        "1": [4, 4, 6],
    }


def test_a_tsf_file_with_other_starts_and_missing_values(parse):
    lines = "a:1990-01-01 00-00-00:1,?,3\nb:1990-07-01 00-00-00:4,5\n"
    frame = parse(f"{TSF}@frequency quarterly\n@data\n{lines}")
    assert frame.index.tolist() == list(pd.date_range("1990", periods=4, freq="QS"))
    assert frame.fillna(0).to_dict("list") == {"a": [1, 0, 3, 0], "b": [0, 0, 4, 5]}


def test_several_tickers(parse):
    frame = parse(f"Price,Close,Close,Open\nTicker,A,B,A\nDate,,,\n{BODY}")
    assert list(frame.columns) == ["Close A", "Close B", "Open A"] and frame.index.name == "Date"


def test_names_that_are_numbers(parse):
    names = ["400017", "400001", "402370"]
    for index in (False, True):
        assert list(parse(WIDE.set_axis(names, axis=1).to_csv(index=index)).columns) == names
    doubtful = parse("11,22,33\n" + (WIDE + 0.1).to_csv(index=False, header=False))
    assert len(doubtful) == 13 and "--header" in doubtful.attrs["notes"][0]


@pytest.mark.parametrize(
    ("content", "row"),
    [
        (f"{HEADER}\n10:15,1,2,3\n{BODY}", 2),
        (f"{HEADER}\nsoon,1,2,3\n{BODY}", 2),
        ("a,b,c\n1,oops,3\n4,5,6\n7,8,9\n", 2),
        ("a,b\noops,3\n4,5\n7,8\n", 2),
        ("5,oops,7\n4,5,6\n7,8,9\n", 1),
        (f"2022-02-3x,1,2,3\n{BODY}", 1),
    ],
)
def test_an_odd_first_row_is_no_title(parse, content, row):
    with pytest.raises(DataError, match=f"row {row}, column"):
        parse(content)


def test_a_repeating_number_is_a_value():
    frame = pd.DataFrame({"year": np.repeat([2001.0, 2002, 2003], 4), "v": np.arange(12) / 7})
    pd.testing.assert_frame_equal(read(frame), frame)


def test_signs_of_money(parse):
    frame = parse('a,b\n"-$1,200.50",1\n($3.00),2\n$-4,3\n5,4\n')
    assert frame["a"].tolist() == [-1200.5, -3, -4, 5]
    for cells in ("$1\n$2\n€3", "1%\n2%\n0.03"):
        with pytest.raises(DataError, match=r"row 4.*is not in"):
            parse(f"a\n{cells}\n")


def test_more_markers(parse):
    text = TEXT.replace("11.25", "-9999.0").replace("21.25", "***")
    expected = WIDE.mask(WIDE.isin([11.25, 21.25]))
    pd.testing.assert_frame_equal(parse(text, missing=[-9999, "***"]), expected)
    assert "pass --missing=-9999" in " ".join(parse(text, missing="***").attrs["notes"])
    with pytest.raises(DataError, match=r"'\*\*\*' is not a number.*--missing"):
        parse(text)
    assert not read(pd.Series([90.0, 99, 95])).attrs["notes"]


def test_long_lines_and_too_many_columns(parse):
    def wide(columns):
        return (
            ",".join(f"s{i}" for i in range(columns)) + "\n" + f"{'0.123456789,' * columns}\n" * 3
        )

    assert parse(wide(15_000)).shape == (3, 15_000)
    with pytest.raises(DataError, match="columns are more than the limit of 100,000"):
        parse(wide(100_001))


def test_widening_and_filling_are_held_to_the_limit(monkeypatch):
    monkeypatch.setattr(_problems, "MAX_CELLS", 2000)
    steps = np.arange(600)
    with pytest.raises(DataError, match="600 rows of 60 columns are more than the limit"):
        read(pd.DataFrame({"unique_id": steps // 10, "step": steps, "y": 1.0}))
    with pytest.raises(DataError, match="more than the limit"):
        read(WIDE.rename({WIDE.index[-1]: pd.Timestamp("2024-12-01")}))
