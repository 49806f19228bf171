"""The settings that follow from the length of the data and its season."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from tsfast.data import DataError
from tsfast.data.splits import NAMED_SPLITS, part_ends, windows_fit
from tsfast.training.examples import window_rows
from tsfast.training.settings import Settings

LEAST_ROWS = 30
# What may be chosen, besides when to stop.
CHOICES = {"seq_len", "pred_len", "batch_size", "lr_decay", "steady", "split"}
LEAST_INPUT = 8  # What SCINet's three levels need.
_LEAST_WINDOWS = 32  # To train on.
_SMALL_ROWS = 5000
# The recipes' rates of decay and their patience were set on epochs of at least this many steps.
_STEPS_PER_EPOCH = 50
_ROUND_HORIZONS = (1, 2, 3, 4, 6, 8, 12, 18, 24, 36)
# Of a pool: the values below which it is steadied, and those that are enough for a held-out part.
_SMALL_POOL, _ENOUGH_HELD_OUT = 20_000, 10_000
_LONGEST_INPUT = 512


def chosen_for(
    settings: Settings, given: Collection[str], rows: int, season: int
) -> dict[str, Any]:
    """Values for settings that are not among those `given`, where the recipe's do not suit."""
    if settings.split in NAMED_SPLITS:
        return {}
    chosen: dict[str, Any] = {}
    history, horizon = window_rows(settings)
    training = part_ends(settings.split, rows)[0]
    is_starved = "seq_len" not in given and training - history - horizon < _LEAST_WINDOWS
    if is_starved or not windows_fit(settings.split, rows, history, horizon):
        chosen = _sizes(settings, given, rows, season)
        if settings.task == "forecast":
            history, horizon = chosen.get("seq_len", history), chosen.get("pred_len", horizon)
        else:
            horizon = chosen.get("seq_len", horizon)
    if settings.task == "forecast" and rows < _SMALL_ROWS and "seq_len" not in given:
        chosen["steady"] = True
    windows = training - history - horizon + 1
    if "epochs" not in given and windows > 0:
        batch = settings.batch_size if "batch_size" in given or windows >= 256 else 16
        chosen |= _for_short_epochs(settings, windows, batch)
    return {name: value for name, value in chosen.items() if name not in given}


def chosen_for_pool(
    settings: Settings, given: Collection[str], lengths: np.ndarray, season: int, dated_season: int
) -> dict[str, Any]:
    """As `chosen_for`, for series of these `lengths`. The horizon is what the longest would get."""
    longest, short, total = int(lengths.max()), int(np.quantile(lengths, 0.25)), int(lengths.sum())
    horizon = settings.pred_len
    if "pred_len" not in given and longest < LEAST_ROWS:
        horizon = max(longest // 8, 1)
    elif "pred_len" not in given:
        horizon = chosen_for(settings, given, longest, dated_season).get("pred_len", horizon)
    length = min(max(7 * horizon, 3 * season), max(short // 2, 2 * horizon), _LONGEST_INPUT)
    length = max(round(length / season), 1) * season if season <= 1.5 * length else length
    windows = 0.7 * total
    batch = 2 ** min(max(int(math.log2(max(windows / 100, 1))), 4), 8)
    batch = settings.batch_size if "batch_size" in given else batch
    chosen = {"seq_len": max(length, 2 * LEAST_INPUT), "pred_len": horizon, "batch_size": batch}
    if (held_out := max(horizon, _ENOUGH_HELD_OUT // len(lengths))) < longest // 5:
        chosen["split"] = f"last-{held_out}"
    if total < _SMALL_POOL and "seq_len" not in given:
        chosen["steady"] = True
    if "epochs" not in given:
        chosen |= _for_short_epochs(settings, int(windows) + 1, batch)
    return {name: value for name, value in chosen.items() if name not in given}


def _for_short_epochs(settings: Settings, windows: int, batch: int) -> dict[str, Any]:
    if (times := min(round(_STEPS_PER_EPOCH / math.ceil(windows / batch)), 15)) <= 1:
        return {}
    return {
        "batch_size": batch,
        "epochs": settings.epochs * times,
        "patience": settings.patience * times,
        "lr_decay": round(settings.lr_decay ** (1 / times), 3),
    }


def _sizes(settings: Settings, given: Collection[str], rows: int, season: int) -> dict[str, int]:
    if "seq_len" in given and ("pred_len" in given or settings.task != "forecast"):
        return {}
    if rows < LEAST_ROWS:
        raise DataError(
            f"the data has {rows} rows, and sizes are chosen only from {LEAST_ROWS} up; set "
            "--seq-len, --pred-len and --split yourself"
        )
    training, validation, _ = part_ends(settings.split, rows)
    shortest = min(validation - training, rows - validation)
    if settings.task != "forecast":
        unit = settings.ratio if settings.task == "upsample" else 1
        return {"seq_len": max(2 * shortest // 3 // unit, LEAST_INPUT) * unit}
    horizon = settings.pred_len
    if "pred_len" not in given:
        room = training - settings.seq_len if "seq_len" in given else training
        most = max(min(shortest // 2, room // 2, horizon), 1)
        horizon = max(size for size in _ROUND_HORIZONS if size <= most)
        if 1 < season <= min(0.85 * shortest, room // 2, settings.pred_len):
            horizon = max(most // season, 1) * season
    wanted = math.ceil(max(3 * horizon, 2 * season, 16) / season) * season
    most = min(settings.seq_len, (training - horizon) // 2)
    return {"seq_len": max(min(wanted, most), LEAST_INPUT), "pred_len": horizon}


def as_flags(chosen: dict[str, Any]) -> str:
    flags = (f"--{name.replace('_', '-')} {value}" for name, value in chosen.items())
    return " ".join(flag.removesuffix(" True") for flag in flags)
