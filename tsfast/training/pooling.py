"""Whether a table's series are the channels of one window, or the samples of a pool."""

import os
from collections.abc import Collection
from pathlib import Path

import pandas as pd
import torch

from tsfast.data import DataError
from tsfast.data.scaling import spans
from tsfast.data.splits import NAMED_SPLITS, windows_fit
from tsfast.training import sizing
from tsfast.training.network import Network
from tsfast.training.settings import Settings

_MOST_MIXED, _LEAST_MANY = 100, 10  # Columns.
# Floats for each weight: itself, its gradients, Adam's moments and the best epoch's. And at least
# so many for each value of a batch.
_PER_WEIGHT, _PER_VALUE = 7, 12


def reason_to_pool(frame: pd.DataFrame, settings: Settings, given: Collection[str]) -> str | None:
    """Settings that speak of mixing keep the series mixed."""
    own, reading, (rows, count) = settings.settings, frame.attrs["reading"], frame.shape
    is_informed = 0 < len(settings.target) < count
    asks_to_mix = own.get("groups", 1) != 1 or own.get("mode") == "mixed" or is_informed
    if settings.task != "forecast" or settings.split in NAMED_SPLITS or asks_to_mix or count == 1:
        return None
    first, end = spans(frame.to_numpy())
    history = settings.seq_len if "seq_len" in given else sizing.LEAST_INPUT
    horizon = settings.pred_len if "pred_len" in given else 1
    is_short = not windows_fit(settings.split, rows, history, horizon)
    is_short |= rows < sizing.LEAST_ROWS and not {"seq_len", "pred_len"} <= {*given}
    reasons = {
        "the table is long": "keys" in reading,
        "each row is a series": "in_rows" in reading,
        f"there are more than {_MOST_MIXED}": count > _MOST_MIXED,
        "some start late or end early": first.max() > 0.35 * rows or end.min() < 0.7 * rows,
        "each is too short alone": count >= _LEAST_MANY and is_short,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def refuse_vast_mixing(settings: Settings, columns: list[str], device: torch.device) -> None:
    if len(columns) <= _MOST_MIXED or (room := _memory(device)) is None:
        return
    with torch.device("meta"):
        weights = sum(own.numel() for own in Network(settings, columns).parameters())
    values = settings.batch_size * (settings.seq_len + settings.pred_len) * len(columns)
    if (need := 4 * (_PER_WEIGHT * weights + _PER_VALUE * values)) > room:
        remedy = "pass --pooled to share one small model among them, or " * (
            settings.task == "forecast"
        )
        raise DataError(
            f"mixing {len(columns):,} series takes {weights:,} weights and at least "
            f"{need / 1e9:.1f} GB, where there are {room / 1e9:.1f}; "
            f"{remedy}pick some with --columns"
        )


def _memory(device: torch.device) -> int | None:
    """In bytes: the machine's, or a lower limit on this process or its container."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    try:
        import resource
    except ImportError:
        return None
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        if (file := Path("/sys/fs/cgroup", name)).exists() and file.read_text().strip().isdigit():
            limits.append(int(file.read_text()))
    whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([whole, *(limit for limit in limits if limit > 0)])
