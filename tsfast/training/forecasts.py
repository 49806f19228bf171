"""Forecasts from any windows, as a trained model gives them to its user."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from tsfast.data.splits import Starts
from tsfast.training import intervals
from tsfast.training.examples import Batch, Examples, doubles
from tsfast.training.network import Network

_DRAWS = 1000
_OF_THE_LOW = 0.8
_VALUES_PER_BATCH = 2**20


@dataclasses.dataclass(frozen=True)
class Finish:
    """What is done to the network's results. A checkpoint of format 1 has the defaults."""

    non_negative: Sequence[str] = ()  # Columns.
    adapts: bool = False  # The intervals' widths follow the errors so far.
    floors_new: bool = False  # A series that the model has not seen counts as non-negative.


class Forecasts:
    """`non_negative` marks the target series that stay so, for as long as their values do."""

    def __init__(
        self,
        network: Network,
        examples: Examples,
        season: Callable[[], int],
        non_negative: np.ndarray,
        adapts: bool,
    ) -> None:
        self.network, self.examples, self.season, self.adapts = network, examples, season, adapts
        self._floored_until = examples.tensor(np.where(non_negative, examples.first_negative, -1))
        self._zero = examples.tensor(-examples.mean / examples.std)

    def _is_floored(self, starts: Tensor) -> Tensor:
        until = self._floored_until[self.examples.series(starts)]
        return self.examples.origins(starts)[:, None, None] <= until

    def floor(self, starts: Tensor) -> Tensor:
        """On the standardised scale."""
        return self._zero[self.examples.series(starts)].where(self._is_floored(starts), -math.inf)

    def point(self, x: Tensor, batch: Batch) -> Tensor:
        """A pool's errors are alike at a peak and in a trough, where they can pass the whole value.

        So a positive series stays above a share of its window's low, less the fall in its lows.
        """
        y, zero = self.network.predict(x, batch.extras), self.floor(batch.starts)
        if not self.examples.settings.pooled or x.shape[1] < 2:
            return y
        early, late = (half.amin(1, keepdim=True) for half in x.chunk(2, dim=1))
        halves = max(2 * self.examples.settings.pred_len / x.shape[1], 1)
        low = early.minimum(late) - (early - late).relu() * halves
        floor = zero + _OF_THE_LOW * (low - zero)  # It is NaN where negative values are allowed.
        return floor.where((floor > zero) & (y < floor), y)

    @torch.no_grad()
    def bridged(self, batch: Batch) -> Tensor:
        """The input, with forecasts in place of the values that are missing at a target's end.

        A gap that is longer than the input is first shortened by whole seasons.
        """
        examples, length = self.examples, self.examples.settings.seq_len
        horizon = examples.settings.pred_len
        if examples.missing_since is None or len(examples.steps) < horizon:
            return batch.x
        gaps = examples.missing_since[batch.starts + length - 1].long()
        if examples.settings.task != "forecast" or not len(late := gaps.any(1).nonzero()[:, 0]):
            return batch.x
        starts, gaps = batch.starts[late], gaps[late]
        skipped = (gaps - gaps % (self.season() if gaps.max() > length else 1)) * (gaps > length)
        gaps = gaps - skipped
        reach = int(gaps.max())
        steps = torch.arange(-reach, length, device=examples.device)
        rows = starts[:, None] + steps
        x = examples.values[rows.clamp(min=0)]
        earlier = (rows[..., None] - skipped[:, None]).clamp(min=0)
        y = examples.target_values.gather(0, earlier.flatten(0, 1)).view(earlier.shape)
        while len(open_ := gaps.any(1).nonzero()[:, 0]):
            back = gaps[open_].amax(1, keepdim=True)
            x[:, :, examples.places] = y
            windows = x[open_[:, None], steps[reach:] + reach - back]
            extras = examples.extras((starts[open_] - back[:, 0]).clamp(min=0))
            forecast = self.network.predict(windows, extras).maximum(self.floor(starts[open_]))
            ahead, is_due = steps - length + back, gaps[open_] == back
            is_filled = ((ahead >= 0) & (ahead < horizon))[..., None] & is_due[:, None]
            placed = forecast.take_along_dim(ahead.clamp(0, horizon - 1)[..., None], 1)
            y[open_] = placed.where(is_filled, y[open_])
            gaps[open_] -= is_due * back.clamp(max=horizon)
        x[:, :, examples.places] = y
        return batch.x.index_copy(0, late, x[:, reach:])

    def factors(self, starts: Starts) -> Tensor | None:
        """On the width of each window's intervals."""
        if not self.adapts or not isinstance(starts, range):
            return None
        return intervals.factors_for(self.network, self.examples, starts)

    @torch.no_grad()
    def in_own_units(self, starts: Starts, levels: Sequence[float]) -> np.ndarray:
        """`[1 + levels, windows, steps, targets]`: the forecast, and then each quantile."""
        examples, parts = self.examples, []
        factors = self.factors(starts) if levels else None
        values = examples.inputs[0].numel() * (_DRAWS // 10 if levels else 1)
        size = max(_VALUES_PER_BATCH // values, 1)
        for place, chunk in enumerate(examples.tensor(starts).split(size)):
            batch = examples.batch(chunk)
            x = self.bridged(batch)
            results = [self.point(x, batch)]
            if levels:
                draws = self.network.sample(x, _DRAWS, seed=0)
                if factors is not None:
                    draws = intervals.widened(draws, factors[place * size :][:size])
                results += intervals.quantiles(draws, list(levels))
            series = examples.series(chunk).cpu().numpy()
            y = finite(torch.stack(results)) * examples.std[series] + examples.mean[series]
            parts.append(np.where(self._is_floored(chunk).cpu().numpy(), np.maximum(y, 0), y))
        return np.concatenate(parts, axis=1)


def finite(y: Tensor) -> np.ndarray:
    if not y.isfinite().all():
        raise FloatingPointError("the data is so far from the training data that it overflows")
    return doubles(y)
