"""Many series as the samples of one model, each with its own scale, start, end and split.

They are laid end to end as a single column, with room for an input before each and for a horizon
after it. So all that trains or scores a model on one column serves a pool too.
"""

import logging
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsfast.data import DataError, listed
from tsfast.data.scaling import Scaler, spans
from tsfast.data.splits import Parts, check_split, part_ends
from tsfast.data.timeline import calendar_features
from tsfast.training.examples import Batch, Examples
from tsfast.training.settings import Settings

_LEAST_WINDOWS = 32
_LEAST_HISTORY = 4
# Training keeps to each series' last horizons, unless that would leave the pool few windows.
_RECENT_HORIZONS, _ENOUGH_WINDOWS = 10, 100_000
_LEAST_ERROR = 0.02  # In standard deviations. It bounds the weight of a series that is too regular.
# An error also counts as a share of its series' level. So much does that add to its weight.
_RELATIVE = 3
# Among many series, one in four validates. The others train on those rows too.
_MOST_SPARED, _LEAST_VALIDATING = 4, 100
_log = logging.getLogger("tsfast")


def with_values(frame: pd.DataFrame) -> pd.DataFrame:
    if not (is_empty := np.isnan(frame.to_numpy()).all(0)).any() or is_empty.all():
        return frame
    _log.warning(f"left out series that have no value: {listed(list(frame.columns[is_empty]))}")
    return frame.loc[:, ~is_empty]


class Pool(Examples):
    """With the split `"all"`, every row is in the test part.

    Attributes:
        first, end: Each series' first row with a value, and the row after its last.
    """

    _weighing: tuple[int, Tensor] | None = None

    def __init__(
        self, frame: pd.DataFrame, split: str, settings: Settings, device: torch.device
    ) -> None:
        self.first, self.end = spans(frame.to_numpy())
        self._ends = self.first + _part_ends(split, self.end - self.first)
        scaler = Scaler.of(frame, self.end if split == "all" else self._ends[0], must_vary=True)
        every = min(max(len(self.first) // _LEAST_VALIDATING, 1), _MOST_SPARED)
        self._ends[0] = np.where(np.arange(len(self.first)) % every, self._ends[1], self._ends[0])
        self._describe(frame, scaler)
        self._rows, self._room = len(frame), (settings.seq_len, settings.pred_len)
        self._stride = self._rows + sum(self._room)
        values, observed = scaler.standardise(frame)
        before = np.arange(self._rows)[:, None] < self.first
        np.copyto(values, values[self.first, np.arange(len(self.first))], where=before)
        features = None
        if settings.settings.get("calendar"):
            padded = np.pad(calendar_features(frame.index), (self._room, (0, 0)), "edge")
            features = np.tile(padded, (len(self.first), 1))
        stacked = self._stacked(values, "edge"), self._stacked(observed, "constant")
        self._cut(*stacked, features, np.zeros(1, np.int64), settings, device)
        self._bounds = self.tensor(np.stack([self.first, *self._ends], axis=1))

    def _stacked(self, columns: np.ndarray, padding: Any) -> np.ndarray:
        return np.pad(np.ascontiguousarray(columns.T), ((0, 0), self._room), padding).reshape(-1, 1)

    def as_columns(self, rows: np.ndarray) -> np.ndarray:
        each = rows.reshape(*rows.shape[:-2], len(self.names), self._stride)
        return each[..., self._room[0] : self._room[0] + self._rows].swapaxes(-1, -2)

    def starts(self, least: Any, stop: Any, step: int = 1) -> np.ndarray:
        """Of each series' windows, with origins that go back from `stop - 1` as far as `least`."""
        least = np.maximum(least, self.first + 1)
        counts = np.maximum((stop - 1 - least) // step + 1, 0)
        last = np.arange(len(counts)) * self._stride + stop - 1
        places = np.repeat(last - (counts.cumsum() - 1) * step, counts)
        return np.asarray(places + np.arange(counts.sum()) * step)

    def held_out(self, part: int, step: int = 1) -> np.ndarray:
        """Of the validation part, 1, or the test part, 2. One window takes all of a short part."""
        begin, end = self._ends[part - 1], self._ends[part]
        stop = np.maximum(end - self.settings.pred_len, np.maximum(begin, self.first + 1)) + 1
        return self.starts(begin, np.minimum(stop, end), step)

    def parts(self) -> Parts:
        end = self._ends[0]
        reach = max(_RECENT_HORIZONS * self.settings.pred_len, _ENOUGH_WINDOWS // len(end))
        train = self.starts(np.maximum(end - reach, self.first + _LEAST_HISTORY), end)
        parts = Parts(train, self.held_out(1), self.held_out(2), int(np.median(end - self.first)))
        if len(train) < _LEAST_WINDOWS or not (len(parts.validation) and len(parts.test)):
            raise DataError(
                f"{len(end)} series of at most {(self.end - self.first).max()} rows are too few "
                f"to train on with the split {self.settings.split}"
            )
        return parts

    def weigh(self, season: int) -> None:
        """Errors then count against those of their series' naive forecast, and against its level.

        The level is the naive forecast's. The target's own would draw the model too low.
        """
        values, seen = self.as_columns(self.values.cpu().numpy()), self.as_columns(self._seen)
        seen = seen & (np.arange(self._rows)[:, None] < self._ends[0])
        errors = np.ones(len(self.names))
        for lag in sorted({1, min(season, self._rows - 1)}):
            both = seen[lag:] & seen[:-lag]
            sums = np.abs(values[lag:] - values[:-lag]).sum(0, where=both)
            np.divide(sums, both.sum(0), out=errors, where=both.sum(0) > 2)
        errors = np.maximum(errors, _LEAST_ERROR)
        has_level = self.first_negative >= self._ends[0]
        if self.to_mean is not None:
            has_level &= ~self.to_mean.cpu().numpy()
        unit = 1 / np.mean(1 / errors)
        terms = unit / errors, unit * _RELATIVE * has_level, self.mean / self.std, errors / 10
        self._weighing = season, self.tensor(np.stack(terms))

    def series(self, starts: Tensor) -> Tensor:
        return (starts // self._stride)[:, None, None]

    def origins(self, starts: Tensor) -> Tensor:
        return starts % self._stride

    def history(self, starts: Tensor) -> Tensor:
        return self.origins(starts) - self._bounds[starts // self._stride, 0]

    def past_training(self, starts: Tensor, train_rows: int) -> Tensor:
        return self.origins(starts) - self._bounds[starts // self._stride, 1]

    def by_series(self, rows: np.ndarray, starts: Tensor) -> np.ndarray:
        return np.bincount(starts.cpu().numpy() // self._stride, rows[:, 0], len(self.names))

    def batch(self, starts: Tensor, mask_seed: int = 0) -> Batch:
        """A target counts only up to the end of the part in which it begins."""
        batch = super().batch(starts, mask_seed)
        if self._weighing is not None:
            season, terms = self._weighing
            weight, relative, mean, least = terms[:, self.series(starts)]
            level = (self.repeated(starts, season) + mean).abs()
            batch = batch._replace(weights=weight + relative / (level + least))
        left = self._bounds[starts // self._stride, 1:] - self.origins(starts)[:, None]
        left = left.masked_fill(left <= 0, self._rows).amin(1, keepdim=True)
        return batch._replace(scored=batch.scored & (self.steps < left)[..., None])  # type: ignore[operator]


def _part_ends(split: str, lengths: np.ndarray) -> np.ndarray:
    """`[3, series]`."""
    if split != "all":
        check_split(split)
    distinct, places = np.unique(lengths, return_inverse=True)
    ends = [(0, 0, n) if split == "all" else part_ends(split, n) for n in distinct.tolist()]
    return np.minimum(np.array(ends)[places].T, lengths)
