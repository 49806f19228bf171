"""Delimited text: its encoding, its delimiter and its cells."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from typing import Any

import pandas as pd

from tsfast.data._layout import HEAD_ROWS, find_layout, named
from tsfast.data._problems import DataError, check_cells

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


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _encoding(content, notes)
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
        raise DataError("it is not CSV, TSV, .npy, .npz, Parquet or .xlsx")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def _encoding(content: bytes, notes: list[str]) -> str:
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
        name = _code_page(content)
        notes.append(f"decoded as {name}; if a name looks wrong, set --encoding")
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


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == _SPACES:
        return [line.split() for line in lines]
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise DataError(f"it is not a table ({error}); look for an unclosed quote") from error


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The first that splits most lines alike. Commas come late, as they also occur in numbers."""
    lines = [line for line in lines if line.strip()]
    body = lines[len(lines) // 2 :]
    one_column = all(re.fullmatch(r"\s*[-+]?[\d.]+(,\d+)?\s*", line) for line in body)
    if one_column and (decimal == "," or not re.search(r"[,;\t|]", lines[0])):
        return ";"
    for delimiter in "\t;|,":
        if sum(len(row) > 1 for row in _split(body, delimiter)) > len(body) / 2:
            return delimiter
    number = r"[-+]?[\d.]+([eE][-+]?\d+)?"
    spaced = sum(bool(re.fullmatch(rf"\s*\S+(\s+{number})+\s*", line)) for line in body)
    return _SPACES if spaced > len(body) / 2 else ","


def parse(
    text: str, decimal: str | None, header: bool | None, notes: list[str]
) -> tuple[pd.DataFrame, str]:
    """The cells below the header, and the delimiter."""
    blank = re.match(r"(?:[^\S\n]*\n)*", text)
    assert blank is not None
    head = text.split("\n", HEAD_ROWS + blank[0].count("\n"))[: HEAD_ROWS + blank[0].count("\n")]
    if not any(line.strip() for line in head):
        raise DataError("it is empty")
    lines = [line + "\n" for line in head]
    delimiter = _delimiter(lines, decimal)
    rows = _split(lines, delimiter)
    names, first = find_layout(rows, header, notes)
    widths = Counter(len(row) for row in rows[first:] if row)
    usual, width = (
        max(len(names or ()), widths.most_common(1)[0][0]),
        max(len(names or ()), *widths),
    )
    for number, row in enumerate(rows[first:], start=first + 1):
        if "".join(row[usual:]).strip():
            raise DataError(f"row {number} has {len(row)} cells, not {usual}")
    check_cells(text.count("\n"), width)
    # Where no cell can hold a decimal comma, pandas can convert the numbers as it goes.
    mark = '"' if delimiter == "," else ","
    is_plain = decimal != "," and delimiter != ";" and text.find(mark, len(lines[0])) < 0
    options: dict[str, Any] = _EXACT_FLOATS if is_plain else {"dtype": object}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            cells = pd.read_csv(
                io.BytesIO(text.encode(errors="replace")),
                sep=delimiter,
                header=None,
                names=range(width),
                skiprows=first,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                **options,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", str(error)):
            raise DataError(f"row {found[2]} has {found[3]} cells, not {found[1]}") from error
        raise DataError(f"it is not a table ({str(error).strip()})") from error
    cells.index = pd.RangeIndex(first + 1, first + 1 + len(cells))
    return named(cells, names, notes), delimiter
