"""A series cut into the examples of one task."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsfast.data.scaling import Scaler
from tsfast.data.timeline import calendar_features
from tsfast.data.windows import windows
from tsfast.reference.masks import keep_mask
from tsfast.training.settings import Settings


class Batch(NamedTuple):
    x: Tensor
    extras: dict[str, Tensor]  # The model's keyword arguments.
    target: Tensor
    scored: Tensor | None  # Where the target counts, if not everywhere.
    starts: Tensor


def doubles(tensor: Tensor) -> np.ndarray:
    """Arithmetic in float64 is NumPy's, since not every device has it."""
    return tensor.cpu().numpy().astype(np.float64)


def window_rows(settings: Settings) -> tuple[int, int]:
    """A window's rows before its target, and its target's."""
    if settings.task == "forecast":
        return settings.seq_len, settings.pred_len
    return 0, settings.seq_len


class Examples:
    """Windows are views of the standardised series, so a batch is its only copy."""

    def __init__(
        self, frame: pd.DataFrame, scaler: Scaler, settings: Settings, device: torch.device
    ) -> None:
        self.settings, self.device = settings, device
        values, observed = (torch.from_numpy(a).to(device) for a in scaler.standardise(frame))
        history, horizon = window_rows(settings)
        chosen = [list(frame.columns).index(name) for name in settings.target] or slice(None)
        self.inputs = windows(values, settings.seq_len)
        self.targets = windows(values[:, chosen], horizon, history)
        self.observed = None if observed.all() else windows(observed[:, chosen], horizon, history)
        if settings.settings.get("single_step"):
            self.targets = self.targets[:, -1:]
            self.observed = None if self.observed is None else self.observed[:, -1:]
        self.calendar = None
        self._gaps: tuple[int | None, int, Tensor] = None, 0, values[:0]
        if settings.settings.get("calendar"):
            features = torch.from_numpy(calendar_features(frame.index)).to(device)
            self.calendar = windows(features, history + horizon)

    def batch(self, starts: Tensor, mask_seed: int = 0) -> Batch:
        """The windows that begin at these rows."""
        x, target = self.inputs[starts], self.targets[starts]
        scored = None if self.observed is None else self.observed[starts]
        extras = {} if self.calendar is None else {"calendar": self.calendar[starts]}
        if self.settings.task == "upsample":
            x = x[:, :: self.settings.ratio]
        elif self.settings.task == "impute":
            shown = self._shown(starts, mask_seed)
            extras["mask"] = shown if scored is None else shown & scored
            scored = ~shown if scored is None else ~shown & scored
            x = x * extras["mask"]
        return Batch(x, extras, target, scored, starts)

    def prepare(self, seed: int) -> tuple[int, Tensor]:
        """The length of an extended gap, and where each window's begins, drawn on the host."""
        if self.settings.mask == "extended" and self._gaps[0] != seed:
            count, length, _ = self.inputs.shape
            gap = max(round(self.settings.mask_rate * length), 1)
            generator = torch.Generator().manual_seed(seed)
            begins = torch.randint(length - gap + 1, (count,), generator=generator)
            self._gaps = seed, gap, begins.to(self.device)
        return self._gaps[1:]

    def _shown(self, starts: Tensor, seed: int) -> Tensor:
        """A function of the seed and the window alone, whatever the batch or the process."""
        _, length, channels = self.inputs.shape
        steps = torch.arange(length, device=self.device)[:, None]
        rate, starts = self.settings.mask_rate, starts[:, None, None]
        if self.settings.mask == "random":
            return keep_mask(seed, starts, torch.arange(channels, device=self.device), steps, rate)
        gap, begins = self.prepare(seed)
        begin = begins[starts]
        return ((steps < begin) | (steps >= begin + gap)).expand(-1, -1, channels)
