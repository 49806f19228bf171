"""Reading a file, or a DataFrame, as a regular series of numbers."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from tsfast.data import _files
from tsfast.data._grid import regularise
from tsfast.data._numbers import is_words, to_numbers
from tsfast.data._problems import DataError, listed, quoted
from tsfast.data._times import find_time_column, holds_dates, to_times
from tsfast.data.writer import FORMULA_START

Source = str | os.PathLike[str] | pd.DataFrame

_log = logging.getLogger("tsfast")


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
) -> pd.DataFrame:
    """Read CSV, TSV, `.npy`, `.npz`, Parquet or `.xlsx`, also gzipped, or tidy a DataFrame.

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
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
    if isinstance(columns, str):
        raise TypeError(f"columns must be a list of names; got {columns!r}")
    notes: list[str] = []
    if isinstance(source, pd.DataFrame):
        raw, known = _files.Raw(_files.from_frame(source)), source.attrs.get("notes", [])
        time_column = time_column or _time_column_of(source)
        frame = _tidy(raw, columns, time_column, day_first, timezone, decimal, notes)
    elif isinstance(source, str | os.PathLike):
        try:
            known = []
            raw = _files.load(
                Path(source), notes, encoding=encoding, decimal=decimal, header=header, sheet=sheet
            )
            frame = _tidy(raw, columns, time_column, day_first, timezone, decimal, notes)
        except DataError as error:
            raise DataError(f"{source}: {error}") from error.__cause__
    else:
        raise TypeError(f"the data must be a path or a DataFrame; got {type(source).__name__}")
    fresh = [note for note in notes if note not in known]
    for note in fresh:
        _log.warning(note)
    frame.attrs = {"notes": [*known, *fresh]}
    return frame


def _time_column_of(frame: pd.DataFrame) -> str | None:
    """A named index of numbers is the time. What `read` returned keeps the choice that it made."""
    if frame.index.name is not None and pd.api.types.is_numeric_dtype(frame.index):
        return str(frame.index.name).strip()
    is_result = "notes" in frame.attrs and (frame.dtypes == "float64").all()
    return "none" if is_result and isinstance(frame.index, pd.RangeIndex) else None


def _tidy(
    raw: _files.Raw,
    columns: Sequence[str] | None,
    time_column: str | None,
    day_first: bool | None,
    timezone: str | None,
    decimal: str | None,
    notes: list[str],
) -> pd.DataFrame:
    has_header = raw.cells.attrs.pop("has_header", True)
    cells, unnamed = _with_unique_names(raw.cells, notes)
    if cells.empty:
        raise DataError("it has no rows of numbers")
    timed = find_time_column(cells, time_column, unnamed if has_header else [])
    times = to_times(cells[timed], day_first, timezone, notes) if timed else None
    cells = cells.drop(columns=timed)
    if not has_header:
        cells.columns = pd.Index([str(place) for place in range(cells.shape[1])])
    if columns is None:
        cells = _value_columns(cells, unnamed if has_header else [], notes)
    else:
        cells = cells[find_columns(columns, list(cells.columns))]
    values = to_numbers(cells, decimal, raw.delimiter, notes)
    keep = ~np.isnan(values).all(0) | (columns is not None)
    if not keep.all():
        notes.append(f"left out empty columns: {listed(list(cells.columns[~keep]))}")
    if not keep.any():
        raise DataError("it has no column of numbers")
    names, values = cells.columns[keep], values[:, keep]
    index: pd.Index = pd.RangeIndex(len(values))
    if times is not None:
        index, places = regularise(times, len(names), notes)
        values, given = np.full((len(index), len(names)), np.nan), values
        values[places] = given
        if index.name in unnamed:
            index = index.rename("time")
    if missing := int(np.isnan(values).sum()):
        where = listed(list(names[np.isnan(values).any(0)]))
        notes.append(f"{missing} value(s) are missing, in {where}")
    return pd.DataFrame(values, index, names, copy=False)


def _with_unique_names(cells: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Drop columns with neither name nor content. Also return the names given to nameless ones."""
    given = [re.sub(rf"^'(?={FORMULA_START})|^Unnamed: \d+$", "", n.strip()) for n in cells.columns]
    keep = [bool(name) or cells.iloc[:, i].notna().any() for i, name in enumerate(given)]
    names: dict[str, None] = {}
    unnamed = []
    for place, own in enumerate(name for name, kept in zip(given, keep, strict=True) if kept):
        name = own or f"column {place + 1}"
        while name in names:
            name = f"{name} ({place + 1})"
        if not own:
            unnamed.append(name)
        elif name != own:
            notes.append(f"renamed a second column {quoted(own)} to {quoted(name)}")
        names[name] = None
    return cells.loc[:, keep].set_axis(list(names), axis=1), unnamed


def _value_columns(cells: pd.DataFrame, unnamed: list[str], notes: list[str]) -> pd.DataFrame:
    def numbers_rows(name: str) -> bool:
        steps = pd.to_numeric(cells[name], errors="coerce").diff().iloc[1:]
        return name == "column 1" and name in unnamed and bool((steps.abs() == 1).all())

    others = [n for n in cells.columns if is_words(cells[n]) or holds_dates(cells[n])]
    others += [name for name in unnamed[:1] if name in cells.columns and numbers_rows(name)]
    if others:
        notes.append(f"left out columns that hold no measurements: {listed(others)}")
    return cells.drop(columns=others)


def find_columns(wanted: Sequence[str], names: list[str]) -> list[str]:
    """The columns with these names. Case and surrounding spaces matter only to break a tie."""
    exact, loose = set(names), {name.casefold(): name for name in reversed(names)}
    found = [n if n in exact else loose.get(n.strip().casefold()) for n in map(str, wanted)]
    if absent := [str(name) for name, match in zip(wanted, found, strict=True) if match is None]:
        raise DataError(f"there is no column {listed(absent)}; the columns are {listed(names)}")
    if not found or len(set(found)) < len(found):
        raise DataError(f"name each column once, and at least one; got {list(wanted)}")
    return [name for name in found if name is not None]
