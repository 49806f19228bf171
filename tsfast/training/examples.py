"""A series cut into the examples of one task."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsfast.data.scaling import Scaler, spans
from tsfast.data.splits import Starts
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
    weights: Tensor | None = None  # Of its errors in the loss.
    to_mean: Tensor | None = None  # Where the loss must lead to the mean, and not to the median.


def doubles(tensor: Tensor) -> np.ndarray:
    """Arithmetic in float64 is NumPy's, since not every device has it."""
    return tensor.cpu().numpy().astype(np.float64)


def window_rows(settings: Settings) -> tuple[int, int]:
    """A window's rows before its target, and its target's."""
    if settings.task == "forecast":
        return settings.seq_len, settings.pred_len
    return 0, settings.seq_len


def rows_with_targets(targets: pd.DataFrame, task: str) -> int:
    """A forecast ignores later rows, such as empty ones for the days to come."""
    end = int(spans(targets.to_numpy())[1].max())
    return end if end and task == "forecast" else len(targets)


class Examples:
    """Windows are views of the standardised series, so a batch is its only copy.

    A window is known by its start, which is the row of `values` where its input begins. Its origin
    is the row of the frame where its target does.

    Attributes:
        names, mean, std: Of the target series.
        places: Of the targets among a window's channels.
        first_negative: For each target series, the row where it first is, or the number of rows.
    """

    to_mean: Tensor | None = None

    def __init__(
        self, frame: pd.DataFrame, scaler: Scaler, settings: Settings, device: torch.device
    ) -> None:
        places = frame.columns.get_indexer(pd.Index(settings.target or frame.columns))
        self._describe(frame.iloc[:, places], Scaler(scaler.mean[places], scaler.std[places]))
        features = calendar_features(frame.index) if settings.settings.get("calendar") else None
        self._cut(*scaler.standardise(frame), features, places, settings, device)

    def _describe(self, targets: pd.DataFrame, scaler: Scaler) -> None:
        self.names, self.mean, self.std = targets.columns.tolist(), scaler.mean, scaler.std
        is_negative = targets.to_numpy() < 0
        self.first_negative = np.where(is_negative.any(0), is_negative.argmax(0), len(targets))

    def _cut(
        self,
        values: np.ndarray,
        observed: np.ndarray,
        features: np.ndarray | None,
        places: np.ndarray,
        settings: Settings,
        device: torch.device,
    ) -> None:
        self.settings, self.device, self.places = settings, device, self._moved(places, device)
        history, horizon = window_rows(settings)
        self.values, self._seen = self._moved(values, device), observed[:, places]
        is_all = np.array_equal(places, np.arange(values.shape[1]))
        self.target_values = self.values if is_all else self.values[:, self.places]
        self.steps = torch.arange(horizon, device=device)
        self.steps = self.steps[-1:] if settings.settings.get("single_step") else self.steps
        skipped = history + horizon - len(self.steps)
        self.inputs = windows(self.values, settings.seq_len)
        self.targets = windows(self.target_values, len(self.steps), skipped)
        self.observed = self.calendar = None
        if not observed.all():
            self.observed = windows(self._moved(self._seen, device), len(self.steps), skipped)
        if features is not None:
            self.calendar = windows(self._moved(features, device), history + horizon)
        self._gaps: tuple[int | None, int, Tensor] = None, 0, self.values[:0]

    @staticmethod
    def _moved(array: np.ndarray, device: torch.device) -> Tensor:
        kind = np.float32 if array.dtype.kind == "f" else array.dtype
        return torch.from_numpy(np.ascontiguousarray(array, kind)).to(device)

    def tensor(self, values: Starts) -> Tensor:
        """On the run's device, with floats as float32."""
        if isinstance(values, range):
            return torch.arange(values.start, values.stop, values.step, device=self.device)
        return self._moved(values, self.device)

    def series(self, starts: Tensor) -> Tensor:
        """`[windows or 1, 1, targets]`: the place in `names` of each window's targets."""
        return torch.arange(len(self.names), device=self.device)[None, None]

    def origins(self, starts: Tensor) -> Tensor:
        return starts + self.settings.seq_len

    def history(self, starts: Tensor) -> Tensor:
        """How many of its series' rows come before each window's target."""
        return self.origins(starts)

    def past_training(self, starts: Tensor, train_rows: int) -> Tensor:
        """By how many rows each window's target begins after the end of the training part."""
        return self.origins(starts) - train_rows

    def by_series(self, rows: np.ndarray, starts: Tensor) -> np.ndarray:
        """The sum of `[windows, targets]` for each of `names`."""
        return np.asarray(rows.sum(0))

    def as_columns(self, rows: np.ndarray) -> np.ndarray:
        """From `[..., rows of values, targets]` to `[..., rows of the frame, names]`."""
        return rows

    @functools.cached_property
    def missing_since(self) -> Tensor | None:
        """For each row and target, the missing values up to it since the last that was seen."""
        if self.observed is None:
            return None
        rows = np.arange(len(self._seen), dtype=np.int32)[:, None]
        last = np.maximum.accumulate(np.where(self._seen, rows, -1))
        return self.tensor(np.where(last < 0, 0, rows - last))

    def extras(self, starts: Tensor) -> dict[str, Tensor]:
        return {} if self.calendar is None else {"calendar": self.calendar[starts]}

    def batch(self, starts: Tensor, mask_seed: int = 0) -> Batch:
        """The windows that begin at these rows."""
        x, target, extras = self.inputs[starts], self.targets[starts], self.extras(starts)
        scored = None if self.observed is None else self.observed[starts]
        if self.settings.task == "upsample":
            x = x[:, :: self.settings.ratio]
        elif self.settings.task == "impute":
            shown = self._shown(starts, mask_seed)
            extras["mask"] = shown if scored is None else shown & scored
            scored = ~shown if scored is None else ~shown & scored
            x = x * extras["mask"]
        to_mean = None if self.to_mean is None else self.to_mean[self.series(starts)]
        return Batch(x, extras, target, scored, starts, to_mean=to_mean)

    def repeated(self, starts: Tensor, season: int) -> Tensor:
        """The forecast that repeats the last season, or the last value if there is less."""
        back = season - self.steps % season
        back = back.where(back <= self.history(starts)[:, None], 1)
        return self.target_values[starts[:, None] + self.settings.seq_len - back]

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
