"""Training, validation and test parts, in time order."""

import bisect
import re
from typing import NamedTuple

import numpy as np

from tsfast.data._problems import DataError

# Where each part ends: after 12, 16 and 20 months of 30 days.
NAMED_SPLITS = {"ett-hourly": (8640, 11520, 14400), "ett-minute": (34560, 46080, 57600)}
# It is 70/10/20, but with at most so many rows in each of the last two parts.
_LAST = re.compile(r"last-([1-9]\d{0,8})")

Starts = range | np.ndarray


class Parts(NamedTuple):
    """The first row of each window, in each part."""

    train: Starts
    validation: Starts
    test: Starts
    train_rows: int


def check_split(split: str) -> None:
    found = re.fullmatch(r"([1-9]\d?)/([1-9]\d?)/([1-9]\d?)", str(split))
    is_named = split in NAMED_SPLITS or _LAST.fullmatch(str(split))
    if not is_named and not (found and sum(map(int, found.groups())) == 100):
        raise ValueError(
            f"split must be last-N, {', '.join(NAMED_SPLITS)} or three percentages that add up to "
            f"100, such as 70/10/20; got {split!r}"
        )


def part_ends(split: str, rows: int) -> tuple[int, int, int]:
    if split in NAMED_SPLITS:
        return NAMED_SPLITS[split]
    if found := _LAST.fullmatch(split):
        train, validation, _ = part_ends("70/10/20", rows)
        test = rows - min(rows - validation, int(found[1]))
        return test - min(validation - train, int(found[1])), test, rows
    first, _, last = map(int, split.split("/"))
    return rows * first // 100, rows - rows * last // 100, rows


def windows_fit(split: str, rows: int, history: int, horizon: int) -> bool:
    return all(_parts(split, rows, history, horizon)[:3])


def _parts(split: str, rows: int, history: int, horizon: int) -> Parts:
    train, validation, end = part_ends(split, rows)
    bounds = ((history, train), (train, validation), (validation, end))
    starts = [range(begin - history, stop - history - horizon + 1) for begin, stop in bounds]
    return Parts(starts[0], starts[1], starts[2], train)


def split_windows(split: str, rows: int, history: int, horizon: int) -> Parts:
    """A window's `horizon` target rows lie in its own part. The `history` before them need not."""
    check_split(split)
    parts = _parts(split, rows, history, horizon)
    plenty = 200 * (history + horizon + rows + 1)
    if not windows_fit(split, plenty, history, horizon):
        raise DataError(f"windows of {history} + {horizon} rows do not fit the split {split}")
    if split in NAMED_SPLITS:
        needed = NAMED_SPLITS[split][2]
    elif all(parts[:3]):
        return parts
    else:
        sizes = range(rows + 1, plenty + 1)
        needed = sizes[
            bisect.bisect(sizes, False, key=lambda n: windows_fit(split, n, history, horizon))
        ]
    if rows < needed:
        window = f"{history} input and {horizon} target rows" if history else f"{horizon} rows"
        raise DataError(
            f"the data has {rows} rows, and at least {needed} are needed for windows of {window} "
            f"in each part of the split {split}; lower --seq-len or --pred-len, or change --split"
        )
    return parts
