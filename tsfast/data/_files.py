"""From a file of any supported format to a table of raw cells, indexed by row number."""

import gzip
import importlib
import io
import itertools
import math
import zipfile
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfast.data import _text, _tsf
from tsfast.data._layout import FOOT_ROWS, HEAD_ROWS, Layout, kind_of, named
from tsfast.data._options import MISSING, Reading
from tsfast.data._problems import MAX_BYTES, DataError, check_bytes, check_cells, listed


class Raw(NamedTuple):
    cells: pd.DataFrame
    has_header: bool = True
    delimiter: str = ""


def load(path: Path, reading: Reading) -> Raw:
    """The content tells the format, whatever the file is called."""
    content, notes = _content(path), reading.notes
    try:
        if content.startswith(b"\x93NUMPY"):
            return Raw(_from_arrays({"": _array(content)}, notes))
        if content.startswith(b"PAR1"):
            return Raw(_parquet(content))
        if content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            check_bytes(sum(member.file_size for member in archive.infolist()), "it unpacks to")
            names = archive.namelist()
            if all(name.endswith(".npy") for name in names):
                return Raw(_from_arrays({n[:-4]: _array(archive.read(n)) for n in names}, notes))
            if "xl/workbook.xml" not in names:
                raise DataError("it is a zip archive, and no .xlsx or .npz file; unpack it first")
            return _table_in(_workbook(content, reading.sheet, notes), reading)
    except DataError:
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        raise DataError(f"it is damaged ({error})") from error
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("it is an old or password-protected Excel file; save it as .xlsx or CSV")
    text = _text.decode(content, reading)
    return Raw(_tsf.parse(text, reading)) if _tsf.is_tsf(text) else Raw(*_text.parse(text, reading))


def _content(path: Path) -> bytes:
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)  # A pipe has no size to check beforehand.
    check_bytes(len(content))
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        # The size in the trailer wraps at 4 GiB and covers the last member alone, so count.
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            while stream.read(2**22):
                check_bytes(stream.tell(), "it unpacks to")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"its gzip stream is damaged ({error})") from error


def _optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise DataError(f"reading {extra} files needs {package}: pip install {package}") from error


def as_pandas(data: Any) -> Any:
    """From Polars or Arrow. Polars's own way needs pyarrow."""
    try:
        return data.to_pandas()
    except ImportError:
        frame = data.to_frame() if hasattr(data, "name") else data
        return pd.DataFrame(frame.to_dict(as_series=False))


def from_memory(
    data: pd.DataFrame | pd.Series | np.ndarray, names: list[str], notes: list[str]
) -> Raw:
    """Values without names of their own get `names`, if there are as many."""
    if isinstance(data, np.ndarray):
        check_cells(math.prod(data.shape[:1]), math.prod(data.shape[1:]))
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.is_masked(data) else data
        cells = _from_arrays({"": np.asarray(array)}, notes)
        fits = cells.shape[1] == len(names) and data.dtype.names is None
        return Raw(cells.set_axis(names, axis=1) if fits else cells)
    if isinstance(data, pd.Series):
        data = data.to_frame(names[0]) if data.name is None and len(names) == 1 else data.to_frame()
    return Raw(_from_frame(data))


def _from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """An index of times, or one with a name, becomes the first column."""
    check_cells(*frame.shape)
    if frame.index.nlevels > 1:
        frame = frame.reset_index()
    index = frame.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    cells = frame.set_axis([str(name) for name in frame.columns], axis=1).reset_index(drop=True)
    cells.attrs = {}
    for place, dtype in enumerate(cells.dtypes):
        if isinstance(dtype, pd.PeriodDtype):
            cells.isetitem(place, cells.iloc[:, place].dt.to_timestamp().array)
    if index.name is not None or not pd.api.types.is_numeric_dtype(index):
        name = "time" if index.name is None else str(index.name)
        if name not in cells.columns or not index.equals(pd.Index(cells[name])):
            cells = pd.concat([pd.Series(index, name=name), cells], axis=1)
    return cells.set_axis(pd.RangeIndex(1, len(cells) + 1))


def _parquet(content: bytes) -> pd.DataFrame:
    file = _optional("pyarrow.parquet", "Parquet").ParquetFile(io.BytesIO(content))
    about = file.metadata
    check_cells(about.num_rows, about.num_columns)
    groups = (about.row_group(index) for index in range(about.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups), "it unpacks to")
    return _from_frame(file.read().to_pandas())


def _array(content: bytes) -> np.ndarray:
    stream, npy = io.BytesIO(content), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise DataError("it holds pickled objects, which are not safe to load; save plain arrays")
    check_cells(math.prod(shape[:1]), math.prod(shape[1:]))
    return np.load(io.BytesIO(content), allow_pickle=False)


def _from_arrays(arrays: dict[str, np.ndarray], notes: list[str]) -> pd.DataFrame:
    """Arrays with as many rows as the largest are columns. An array of strings may name them."""
    largest = max(arrays.values(), key=lambda array: (array.dtype.kind != "U", array.size))
    if largest.ndim == 0:
        raise DataError("it holds a single value, and no series")
    width = math.prod(largest.shape[1:])
    names = [k for k, a in arrays.items() if a.dtype.kind == "U" and a.shape == (width,)]
    parts, others = [], []
    for key, array in arrays.items():
        if key in names[:1]:
            continue
        if array.shape[:1] != largest.shape[:1]:
            others.append(key)
            continue
        if array.ndim > 2:
            notes.append(f"flattened an array of shape {list(array.shape)} to rows of columns")
        native = array.astype(array.dtype.newbyteorder("="), copy=False)
        part = pd.DataFrame(native if array.ndim < 3 else native.reshape(len(array), -1))
        if array is largest and names:
            part.columns = pd.Index(arrays[names[0]])
        elif key and array.ndim == 1 and array.dtype.names is None:
            part.columns = pd.Index([key])
        parts.append(part)
    if others:
        notes.append(f"left out arrays that do not have {len(largest)} rows: {listed(others)}")
    return _from_frame(pd.concat(parts, axis=1))


def _workbook(content: bytes, sheet: str | None, notes: list[str]) -> pd.DataFrame:
    book = _optional("openpyxl", "Excel").load_workbook(
        io.BytesIO(content), read_only=True, data_only=True
    )
    names = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in names:
        raise DataError(f"it has no sheet {sheet!r}; its sheets are {listed(names)}")
    pages = ((name, _sheet_rows(book[name])) for name in (names if sheet is None else [sheet]))
    filled, again = itertools.tee(page for page in pages if page[1])
    name, rows = next(itertools.chain((p for p in filled if _is_table(p[1])), again), ("", {}))
    if not rows:
        raise DataError("it is empty")
    if sheet is None and len(names) > 1:
        notes.append(f"read sheet {name!r} of {listed(names)}; --sheet picks another")
    return pd.DataFrame(itertools.zip_longest(*rows.values()), None, list(rows), object).T


def _is_table(rows: dict[int, list[str | None]]) -> bool:
    """A cover or a list of contents has few numbers, and more words."""
    head = [[kind_of(c.strip(), MISSING) for c in row[:20] if c] for row in [*rows.values()][:50]]
    kinds = [kind for row in head[len(head) // 2 :] for kind in row]
    count = sum("number" in row for row in head)
    return count > 25 or (count > 1 and 2 * kinds.count("text") < len(kinds))


def _table_in(sheet: pd.DataFrame, reading: Reading) -> Raw:
    head = sheet.head(HEAD_ROWS).fillna("").to_numpy().tolist()
    layout = Layout(len(head), head.__getitem__, reading)
    names, start = layout.find_start()
    for place in start + 5 + np.flatnonzero(np.diff(sheet.index[start + 4 :]) > 1)[:100]:
        if layout.begins_a_table(sheet.iloc[place : place + 10].fillna("").to_numpy().tolist()):
            sheet = sheet.iloc[:place]
            break
    tail = sheet.iloc[start:].tail(FOOT_ROWS)
    rows = tail.reindex(range(max(tail.index[0], tail.index[-1] - FOOT_ROWS), tail.index[-1] + 1))
    end = rows.index[-1] - layout.count_footer(rows.fillna("").to_numpy().tolist())
    return Raw(named(sheet.iloc[start:].loc[:end], names, reading.notes), names is not None)


def _sheet_rows(page: Any) -> dict[int, list[str | None]]:
    page.reset_dimensions()  # Programs often record them wrongly.
    rows, width = {}, 0
    for number, row in enumerate(page.iter_rows(values_only=True), start=1):
        if any(cell is not None for cell in row):
            rows[number] = [None if cell is None else _cell_text(cell) for cell in row]
            width = max(width, len(row))
            check_cells(len(rows), width)
    return rows


def _cell_text(cell: object) -> str:
    # With an exponent, no number can be taken for one with a thousands separator.
    return f"{cell:.17e}" if isinstance(cell, float) else str(cell)
