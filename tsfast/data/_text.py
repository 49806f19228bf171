"""Delimited text: its encoding, its delimiter and its cells."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import pandas as pd

from tsfast.data._layout import FOOT_ROWS, HEAD_ROWS, Layout, Row, kind_of, named
from tsfast.data._numbers import marks_of
from tsfast.data._options import Reading
from tsfast.data._problems import DataError, check_cells, first_row

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949"]
_SPACES = r"\s+"
# Before 3.1, pandas can miss a number's last digit unless it is asked not to.
_IS_OLD_PANDAS = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
_EXACT_FLOATS = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}


def decode(content: bytes, reading: Reading) -> str:
    encoding = reading.encoding or _encoding(content, reading)
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise DataError(f"--encoding {encoding!r} is not a known text encoding") from error
    except UnicodeDecodeError as error:
        raise DataError(
            f"byte {error.start} is not valid {encoding}; name the encoding with --encoding"
        ) from error
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise DataError("it is not CSV, TSV, .npy, .npz, Parquet, .xlsx or .tsf")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def _encoding(content: bytes, reading: Reading) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:4096]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[0::2])):
        if high_bytes.count(0) > len(high_bytes) // 2:
            return name
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        name = reading.found["encoding"] = reading.hints.get("encoding") or _code_page(content)
        reading.notes.append(f"decoded as {name}; if a name looks wrong, set --encoding")
        return name
    return "utf-8"


def _code_page(content: bytes) -> str:
    """Western text has few accents in a row. Other scripts have enough letters to be told apart."""
    words = re.findall(rb"[\x80-\xff]{3,}", content[: 2**20])
    if words or re.search(rb"[\x81\x8d\x8f\x90\x9d]", content):
        from charset_normalizer import from_bytes

        lines = [line for line in content[: 2**20].splitlines() if not line.isascii()]
        if match := from_bytes(b"\n".join(lines[:100]), cp_isolation=_CODE_PAGES).best():
            return match.encoding
        return "latin-1"
    return "cp1252"


def _splitter(delimiter: str) -> Callable[[str], Row]:
    def split(line: str) -> Row:
        if delimiter == _SPACES:
            line = re.sub(r"^\s*[#%]+\s", "", line)
            return [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)]
        if '"' not in line:
            return line.split(delimiter)
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise DataError(f"it is not a table ({error}); look for an unclosed quote") from error

    return split


def _first_records(text: str) -> list[str]:
    """Lines, but for those that a quoted name holds together."""
    blank = re.match(r"(?:[^\S\n]*\n)*", text)
    assert blank is not None
    count = HEAD_ROWS + blank[0].count("\n")
    records: list[str] = []
    for line in text.split("\n", count)[:count]:
        is_open = records and records[-1].count('"') % 2 and records[-1].count("\n") < 20
        if is_open and re.search(r'(^|[,;\t|]) *"[^"]*$', records[-1]):
            records[-1] += "\n" + line
        else:
            records.append(line)
    return records


def _delimiter(records: list[str], reading: Reading) -> str:
    """The first that splits most lines alike. Commas come late, as they also occur in numbers."""
    lines = [re.sub(r'"[^"]*"', "0", line[:2000]) for line in records if line.strip()]
    is_lone = re.compile(r'\s*("[^"]*"|[-+]?[\d.]+(,\d+)?)\s*').fullmatch
    written = [line for line in records if line.strip()][: len(lines) // 3 + 1]
    header = lines[max((i for i, line in enumerate(written) if not is_lone(line)), default=0)]
    body = [line for line in lines[len(lines) // 3 :] if re.search(r"\d", line)] or lines
    one_column = all(re.fullmatch(r"\s*[-+]?[\d.]+(,\d+)?\s*", line) for line in body)
    if one_column and (reading.decimal == "," or not re.search(r"[,;\t|]", header)):
        return ";"
    for delimiter in "\t;|":
        if sum(delimiter in line for line in body) > len(body) / 2:
            return delimiter
    rows = [line.split()[:20] for line in body[:: len(body) // 20 + 1]]
    kinds = [[kind_of(cell, reading.markers) for cell in row] for row in rows]
    spaced = [own for own in kinds if {"number", "missing"} & {*own[1:]}]
    if sum("," in line for line in body) > len(body) / 2:  # They might all be decimal commas.
        spaced = [own for own in spaced if "text" not in own and "," not in lines[0]]
    return _SPACES if len(spaced) > len(rows) / 2 else ","


def _decimal_in(layout: Layout) -> str | None:
    """If some cells of the sample are numbers with one mark alone, and none with the other."""
    cells = {cell for row in layout.sample for cell in row if "." in cell or "," in cell}
    marks = {marks_of(cell) for cell in cells} & {".", ","}
    return marks.pop() if len(marks) == 1 else None


def parse(text: str, reading: Reading) -> tuple[pd.DataFrame, bool, str]:
    """The cells of the table's body, whether it has a header, and the delimiter."""
    records = _first_records(text)
    if not any(line.strip() for line in records):
        raise DataError("it is empty")
    delimiter = _delimiter(records, reading)
    if delimiter == _SPACES and re.search(r"\d [AP]M\b", records[len(records) // 2]):
        text = re.sub(r"(?<=\d) (?=[AP]M\b)", "", text)
        records = _first_records(text)
    split = _splitter(delimiter)
    layout = Layout(len(records), lambda index: split(records[index]), reading)
    names, start = layout.find_start()
    body = text[sum(len(record) + 1 for record in records[:start]) :].rstrip("\n")
    if "\n#" in body:
        body = re.sub(r"(?m)^#(?:[ #].*)?$", "", body)
    for gap in itertools.islice(re.finditer(r"\n[ \t,;|]*\n(?!\d)", body), 100):
        below = body[gap.end() : gap.end() + 20_000].split("\n")[: FOOT_ROWS // 5]
        if body.count("\n", 0, gap.start()) > 3 and layout.begins_a_table([*map(split, below)]):
            body = body[: gap.start()]
            break
    tail = body.rsplit("\n", FOOT_ROWS if layout.width < 100 else FOOT_ROWS // 5)[1:]
    if footer := layout.count_footer([split(line) for line in body.split("\n", 1)[:1] + tail]):
        body = body.rsplit("\n", footer)[0]
    widths = Counter(map(len, layout.sample))
    usual = max(len(names or ()), widths.most_common(1)[0][0])
    width = max(usual, layout.width, len(split(records[start])))
    if names is None and (reading.transpose or layout.kinds[0] == "text"):  # Rows may be series.
        usual = width = max(len(split(line)) for line in body.split("\n"))
    check_cells(body.count("\n") + 1, width)
    decimal = reading.decimal or _decimal_in(layout)
    if decimal is not None:
        reading.found["decimal"] = decimal
    cells = _cells(body, delimiter, decimal, width, start)
    if (extra := cells.iloc[:, usual:].replace(r"^\s*$", None, regex=True).notna()).any(axis=None):
        row = first_row(extra.any(axis=1))
        raise DataError(f"row {row} has {usual + extra.loc[row].sum()} cells, not {usual}")
    return named(cells, names, reading.notes), names is not None, delimiter


def _cells(body: str, delimiter: str, decimal: str | None, width: int, above: int) -> pd.DataFrame:
    """pandas converts the numbers as it goes, if the mark is known or no cell can hold a comma."""
    is_plain = delimiter != ";" and ('"' if delimiter == "," else ",") not in body
    options: dict[str, Any] = {"dtype": object}
    if (decimal or is_plain) and decimal != delimiter:
        options = {"decimal": decimal or ".", **_EXACT_FLOATS}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            cells = pd.read_csv(
                io.BytesIO(body.encode(errors="replace")),
                sep=delimiter,
                header=None,
                names=range(width),
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                low_memory=decimal != ",",  # A column of numbers and text would mix both marks.
                **options,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", str(error)):
            row = above + int(found[2])
            raise DataError(f"row {row} has {found[3]} cells, not {found[1]}") from error
        raise DataError(f"it is not a table ({str(error).strip()})") from error
    words = {name: str for name, kind in cells.dtypes.items() if kind.kind == "b"}
    if words and not is_plain:  # True and False are words here.
        cells = cells.astype(words)
    cells = cells.copy()  # It joins the columns of each type, so later steps take them at once.
    return cells.set_axis(pd.RangeIndex(above + 1, above + 1 + len(cells)))
