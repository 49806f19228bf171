"""One series that is folded into a grid, such as years down and months across."""

import re

import numpy as np
import pandas as pd

from tsfast.data import _spellings
from tsfast.data._options import Reading
from tsfast.data._problems import DataError, listed

_NUMBERED = re.compile(r"([a-z]*)[ _]?(\d\d?)(?:\.0)?", re.IGNORECASE)
# A row's period, the field that its columns count, their names' prefixes, and how many there are.
_COUNTS = [
    ("year", "month", "m month", (12,)),
    ("year", "quarter", "q qtr", (4,)),
    ("month", "day", "d day", (31,)),
    ("day", "minute", "h he hr hour hh sp period", (24, 48, 96)),
]


def _periods(times: pd.Series) -> list[str]:
    """Those that each time begins, the longest first."""
    if not pd.api.types.is_datetime64_any_dtype(times):
        return ["year"] if (times.between(1000, 2200) & (times % 1 == 0)).all() else []
    at = times.dt
    begins = {"year": at.is_year_start, "month": at.is_month_start, "day": True}
    return [name for name, own in begins.items() if (own & (times == at.normalize())).all()]


def _columns(names: list[str], values: np.ndarray, period: str) -> tuple[str, dict[int, float]]:
    """The field that the names tell, and its value at the place of each column that has one."""
    if period == "year":
        months = {i: name for i, name in enumerate(names) if _spellings.is_month_name(name)}
        if len(months) > 5:
            return "month", {i: _spellings.month_number(name) for i, name in months.items()}
    starts = [re.split(r" ?(?:-|–|to) ?(?=\d+:)", name)[0] for name in names]
    if period == "day" and sum(map(_spellings.looks_like_clock, starts)) > 5:
        minutes = pd.Series(_spellings.time_of_day(_spellings.clock_fields(starts)) / 60)
        minutes = minutes[[*map(_spellings.looks_like_clock, starts)]].dropna()
        return "minute", dict(minutes + 1440 * (minutes.diff() < -720).cumsum())
    matches = {i: match for i, name in enumerate(names) if (match := _NUMBERED.fullmatch(name))}
    numbers = [int(match[2]) for match in matches.values()]
    used = {match[1].lower() for match in matches.values()}
    if len(used) == 1 and numbers[0] < 2 and set(np.diff(numbers)) == {1}:
        for own, field, prefixes, sizes in _COUNTS:
            if own == period and len(numbers) in sizes and (numbers[0] or field == "minute"):
                is_bare = used == {""} and field != "quarter"
                is_one = is_bare and _is_one_series(values[:, list(matches)], numbers[0] == 1)
                step = 1440 / len(numbers) if field == "minute" else 1
                if is_one or used <= {*prefixes.split()}:
                    return field, {i: n * step for i, n in zip(matches, numbers, strict=True)}
    return "", {}


def _is_one_series(values: np.ndarray, may_be_flat: bool) -> bool:
    """Bare numbers may name shops too. A series' values are like those that come just before."""
    near, far, below = (
        pd.Series(np.abs(values - np.roll(values, *shift)).ravel()).mean()
        for shift in ((1, 1), (values.shape[1] // 2, 1), (1, 0))
    )
    return bool(near < 0.7 * far or (may_be_flat and near < 1.1 * below))


def unfolded(
    values: np.ndarray, names: list[str], times: pd.Series | None, reading: Reading
) -> tuple[np.ndarray, np.ndarray, pd.Series] | None:
    """The one column of values, the place of each one's row, and their times."""
    if times is None or not 3 < len(names) < 1500:
        return None
    for period in _periods(times):
        field, counts = _columns(names, values, period)
        if 2 * len(counts) > len(names) and len({*counts.values()}) == len(counts):
            break
    else:
        return None
    rows, cells = np.arange(len(times)).repeat(len(counts)), values[:, list(counts)].ravel()
    labels = [f"{row} ({names[place]})" for row in times.index for place in counts]
    each, count = times.iloc[rows].set_axis(labels), np.tile([*counts.values()], len(times))
    if field == "minute":
        dates = each + pd.to_timedelta(count, unit="min").as_unit("us")
    else:
        known = {"year": each} if each.dtype.kind == "f" else {"year": each.dt.year}
        known |= {"month": each.dt.month} if field == "day" else {}
        dates = _spellings.assembled(pd.DataFrame({**known, field: count}))
    if (wrong := dates.isna() & ~np.isnan(cells)).any():
        raise DataError(f"row {wrong.idxmax()} has a value for a day that does not exist")
    kept = dates.between(*dates[~np.isnan(cells)].agg(["min", "max"])).to_numpy()
    reading.notes.append(
        f"read the {len(counts)} columns of each {period} as the steps of one series; "
        "--no-transpose keeps each column as a series"
    )
    if others := [name for place, name in enumerate(names) if place not in counts]:
        reading.notes.append(f"left out columns that are no step of a {period}: {listed(others)}")
    return cells[kept, None], rows[kept], dates[kept].rename("time")
