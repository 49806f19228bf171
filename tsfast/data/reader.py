"""Reading a file, or data in memory, as a regular series of numbers.

The steps are bytes (`_files`), table (`_text`, `_layout`), shape (`_shapes`), time (`_times`),
numbers (`_numbers`, `_folds`) and calendar (`_grid`). `_table` takes a table through the last four.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from tsfast.data import _files
from tsfast.data._options import Reading
from tsfast.data._problems import DataError
from tsfast.data._shapes import LongLayout
from tsfast.data._table import Table, find_columns, tidy

__all__ = ["LongLayout", "Request", "Source", "Table", "find_columns", "read", "read_table"]


class _Convertible(Protocol):
    def to_pandas(self) -> Any: ...


Source = str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray | _Convertible

# Remembered options that say where things are in one file, and may not suit the next.
_OF_LAYOUT = ("columns", "time_column", "id_column", "transpose", "header", "sheet")
_OF_CONTENT = ("missing", "timezone")
_log = logging.getLogger("tsfast")


class Request(NamedTuple):
    """A source that is yet to be read, with options of `read`."""

    source: Source
    options: Mapping[str, Any]


def read(
    source: Source,
    *,
    columns: Sequence[str] | None = None,
    time_column: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] | str | float | None = None,
    id_column: str | None = None,
    transpose: bool | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, `.npy`, `.npz`, Parquet, `.xlsx` or `.tsf`, also gzipped, or data in memory.

    The result has float64 columns, NaN where a value is missing, and one row for each step of a
    regular index, oldest first. Whatever was skipped, assumed or added is listed in
    `attrs["notes"]` and logged as a warning. What cannot be read raises `DataError`.

    Every keyword is detected by default, and has a flag of the same name on the command line.

    Args:
        columns: The value columns to keep, in this order.
        time_column: Its name, or `"none"` to count rows.
        day_first: Whether 01/02/2024 is the first of February.
        timezone: Such as `"Europe/Berlin"`, for local times that follow daylight saving.
        decimal: `"."` or `","`.
        header: Whether the first row of the table names the columns.
        missing: More markers of missing values, such as `[-9999, "***"]`.
        id_column: The column that names each row's series in a long table, or `"none"`.
        transpose: Whether each row is a series. `False` also keeps the columns of a grid.
    """
    options = dict(locals())
    return read_table(Request(options.pop("source"), options)).frame


def read_table(
    data: Source | Request,
    like: Mapping[str, Any] | None = None,
    needs: Sequence[str] = (),
    insists: bool = True,
) -> Table:
    """`like` is an earlier result's `attrs["reading"]`, and `needs` has that one's columns.

    Unless it `insists` on those, they only name the columns of an array.
    """
    source, options = data if isinstance(data, Request) else (data, {})
    if hasattr(type(source), "to_pandas"):
        source = _files.as_pandas(source)
    given, like = _checked(options), like or {}
    content = {name: like[name] for name in _OF_CONTENT if name in like}
    attempts = [content | {name: like[name] for name in _OF_LAYOUT if name in like}]
    if needs and "columns" not in given:
        attempts.append(content | {"columns": list(needs)})
    if not insists:
        attempts.append(content)
    errors = []
    for attempt in attempts:
        try:
            return _attempt(source, attempt | given, like, needs, insists)
        except DataError as error:
            errors.append(error)
    if isinstance(source, str | os.PathLike):
        raise DataError(f"{source}: {errors[0]}") from errors[0].__cause__
    raise errors[0]


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    if given.get("decimal", ".") not in (".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {given['decimal']!r}")
    if isinstance(given.get("columns"), str):
        raise TypeError(f"columns must be a list of names; got {given['columns']!r}")
    if isinstance(given.get("missing"), str | int | float):
        given["missing"] = [given["missing"]]
    return given | {n: [*map(str, given[n])] for n in ("columns", "missing") if n in given}


def _attempt(
    source: Source,
    options: dict[str, Any],
    hints: Mapping[str, Any],
    needs: Sequence[str],
    insists: bool,
) -> Table:
    earlier = getattr(source, "attrs", {})
    before, known = earlier.get("reading", {}), earlier.get("notes", [])
    reading = Reading(**options, hints={**before, **hints})
    if isinstance(source, str | os.PathLike):
        raw = _files.load(Path(source), reading)
    elif isinstance(source, pd.DataFrame | pd.Series | np.ndarray):
        raw = _files.from_memory(source, list(needs), reading.notes)
        reading.time_column = reading.time_column or _time_column_of(source)
        if reading.transpose is None and (before.get("transpose") is False or "columns" in before):
            reading.transpose = False  # These were asked for as columns.
    else:
        raise TypeError(
            "the data must be a path, a NumPy array, or a table of pandas, Polars or Arrow; "
            f"got {type(source).__name__}"
        )
    table = tidy(raw, reading)
    if needs and insists:
        find_columns(needs, list(table.frame.columns))
    fresh = [note for note in reading.notes if note not in known]
    for note in fresh:
        _log.warning(note)
    # Options for a result of `read` name its own columns, and not those of its file.
    settled = reading.found | (options | before if before else options)
    table.frame.attrs = {
        "notes": [*known, *fresh],
        "reading": settled | {"frequency": table.frequency},
    }
    return table


def _time_column_of(source: pd.DataFrame | pd.Series | np.ndarray) -> str | None:
    """A named index of numbers is the time. What `read` returned keeps the choice that it made."""
    if isinstance(source, np.ndarray):
        return None
    index = source.index
    if index.name is not None and pd.api.types.is_numeric_dtype(index):
        return str(index.name).strip()
    is_result = "notes" in source.attrs and bool(np.all(source.dtypes == "float64"))
    return "none" if is_result and isinstance(index, pd.RangeIndex) else None
