"""The settings that follow from the length of the data and its season."""

import math
from collections.abc import Collection
from typing import Any

from tsfast.data import DataError
from tsfast.data.splits import NAMED_SPLITS, part_ends, windows_fit
from tsfast.training.examples import window_rows
from tsfast.training.settings import Settings

LEAST_ROWS = 30
# What may be chosen, besides when to stop.
CHOICES = {"seq_len", "pred_len", "batch_size", "lr_decay", "steady"}
_LEAST_INPUT = 8  # What SCINet's three levels need.
_LEAST_WINDOWS = 32  # To train on.
_SMALL_ROWS = 5000
# The recipes' rates of decay and their patience were set on epochs of at least this many steps.
_STEPS_PER_EPOCH = 50
_ROUND_HORIZONS = (1, 2, 3, 4, 6, 8, 12, 18, 24, 36)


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
        times = min(round(_STEPS_PER_EPOCH / math.ceil(windows / batch)), 15)
        if times > 1:
            chosen |= {
                "batch_size": batch,
                "epochs": settings.epochs * times,
                "patience": settings.patience * times,
                "lr_decay": round(settings.lr_decay ** (1 / times), 3),
            }
    return {name: value for name, value in chosen.items() if name not in given}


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
        return {"seq_len": max(2 * shortest // 3 // unit, _LEAST_INPUT) * unit}
    horizon = settings.pred_len
    if "pred_len" not in given:
        room = training - settings.seq_len if "seq_len" in given else training
        most = max(min(shortest // 2, room // 2, horizon), 1)
        horizon = max(size for size in _ROUND_HORIZONS if size <= most)
        if 1 < season <= min(0.85 * shortest, room // 2, settings.pred_len):
            horizon = max(most // season, 1) * season
    wanted = math.ceil(max(3 * horizon, 2 * season, 16) / season) * season
    most = min(settings.seq_len, (training - horizon) // 2)
    return {"seq_len": max(min(wanted, most), _LEAST_INPUT), "pred_len": horizon}


def as_flags(chosen: dict[str, Any]) -> str:
    flags = (f"--{name.replace('_', '-')} {value}" for name, value in chosen.items())
    return " ".join(flag.removesuffix(" True") for flag in flags)
