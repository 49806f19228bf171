"""The `.tsf` files of the Monash forecasting archive: one line for each series."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tsfast.data._numbers import to_numbers
from tsfast.data._options import Reading
from tsfast.data._problems import DataError, check_cells, first_row, quoted

_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}
_STEPS = {"minutely": "1min", "half_hourly": "30min", "hourly": "1h", "daily": "1D", "weekly": "7D"}


def is_tsf(text: str) -> bool:
    return bool(re.match(r"(\s*#.*\n)*\s*@(relation|attribute|frequency)\b", text[:100_000], re.I))


def parse(text: str, reading: Reading) -> pd.DataFrame:
    """Series with a start are aligned by time, and others at their ends."""
    found = re.search(r"(?im)^@data\s*$", text)
    if found is None:
        raise DataError("it starts like a .tsf file, and has no line @data")
    head, first = text[: found.start()], text.count("\n", 0, found.end()) + 1
    kinds = re.findall(r"(?im)^@attribute\s+\S+\s+(\w+)", head)
    frequency = "".join(re.findall(r"(?im)^@frequency\s+(\S+)", head)[:1]).lower()
    lines = {}
    for number, line in enumerate(text[found.end() :].split("\n"), start=first):
        if line.strip() and not line.startswith("#"):
            lines[number] = line.split(":")
            if len(lines[number]) != len(kinds) + 1:
                raise DataError(
                    f"row {number} does not have {len(kinds)} attributes and its values"
                )
    if not lines:
        raise DataError("it has a header and no rows")
    rows = list(lines.values())
    lengths = np.array([row[-1].count(",") + 1 for row in rows])
    check_cells(int(lengths.max()), len(rows))
    names = [row[kinds.index("string")] if "string" in kinds else "" for row in rows]
    offsets, times = lengths.max() - lengths, None
    if "date" in kinds and frequency:
        starts = pd.Series([row[kinds.index("date")] for row in rows], list(lines))
        offsets, times = _aligned(starts, lengths, frequency)
    cells = pd.Series(",".join(row[-1] for row in rows).split(","), np.repeat(list(lines), lengths))
    reading.decimal, reading.found["in_rows"] = ".", True
    numbers = to_numbers(cells.to_frame("values"), reading, ",")[:, 0]
    values = np.full((int((offsets + lengths).max()), len(rows)), np.nan)
    for column, own in enumerate(np.split(numbers, lengths.cumsum()[:-1])):
        values[offsets[column] : offsets[column] + len(own), column] = own
    frame = pd.DataFrame(values, pd.RangeIndex(1, len(values) + 1), names)
    if times is not None:
        frame.insert(0, "time", times, allow_duplicates=True)
    return frame


def _aligned(
    text: pd.Series, lengths: np.ndarray, frequency: str
) -> tuple[np.ndarray, pd.DatetimeIndex]:
    starts = pd.to_datetime(text, format="%Y-%m-%d %H-%M-%S", errors="coerce")
    if starts.isna().any():
        row = first_row(starts.isna())
        raise DataError(f"row {row}: {quoted(text[row])} is not a date")
    step: Any
    if frequency in _MONTHS:
        months = 12 * starts.dt.year + starts.dt.month
        steps = (months - months.min()) // _MONTHS[frequency]
        kind = pd.offsets.MonthEnd if starts.min().is_month_end else None
        step = kind(_MONTHS[frequency]) if kind else pd.DateOffset(months=_MONTHS[frequency])
    elif frequency in _STEPS or re.fullmatch(r"\d+_(second|minute|hour|day)s?", frequency):
        step = pd.Timedelta(_STEPS.get(frequency, frequency.replace("_", " ")))
        steps = ((starts - starts.min()) / step).round()
    else:
        raise DataError(f"its @frequency, {quoted(frequency)}, is not one of the archive's")
    offsets = steps.to_numpy(np.int64)
    check_cells(rows := int((offsets + lengths).max()), len(lengths))
    return offsets, pd.date_range(starts.min(), periods=rows, freq=step, unit="us")
