"""Holds a model's forecast near a linear one, where there is too little data to trust it alone.

A network can extrapolate wildly on a window unlike those that it has seen, and a small validation
part cannot tell. A linear map cannot do that. So the forecast is a ridge regression's, plus a share
of the model's departure from it, cut off at the size that was usual on validation.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tsfast.data.splits import Parts, Starts
from tsfast.training.examples import Batch, Examples, doubles

# As shares of the inputs' own variance. The first leaves the naive forecast as it is.
_PENALTIES = (1e9, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3)
_FOLDS = 4
_LEAST_GAIN = 0.03  # For which a less penalised map is preferred.
# The share of the error that must be left, to take a drift, and the last value over the season.
_FOR_DRIFT, _FOR_LAST_VALUE = 0.8, 0.6
_LEAST_TRUST = 0.25
_USUAL = 0.95
_CHANCE = 4.0  # A slope counts from this square of its t statistic.
# The periods of held-out rows that earn the map, and the model, half the share that fits them best.
# A period is a horizon or a season, whichever is longer.
_LINEAR_DOUBT, _MODEL_DOUBT = 3, 2
_MOST_VALUES = 2**24


class Steadying(nn.Module):
    """The linear map takes a window less its drift, and the drift then goes on.

    Attributes:
        drift: The season that measures a window's slope, or 0 for no drift. Then what that slope
            adds to each step, beyond what the map makes of it.
        is_relative: The limit is in standard deviations of the window.
    """

    linear: Tensor
    limit: Tensor
    share: Tensor
    drift: Tensor
    is_relative = False

    def __init__(self, seq_len: int, steps: int, columns: int, is_relative: bool = False) -> None:
        super().__init__()
        self.is_relative = is_relative
        self.register_buffer("linear", torch.zeros(steps, seq_len))
        self.register_buffer("limit", torch.zeros(columns))
        self.register_buffer("share", torch.zeros(()))
        self.register_buffer("drift", torch.zeros(steps + 1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "drift"):
            self.register_buffer("drift", self.linear.new_zeros(len(self.linear) + 1))

    def base(self, x: Tensor) -> Tensor:
        season = int(self.drift[0])
        return self.linear @ x + (self.drift[1:, None] * _slopes(x, season) if season else 0)

    def _unit(self, x: Tensor) -> Tensor | float:
        return x.std(1, correction=0, keepdim=True) + 1e-20 if self.is_relative else 1.0

    def forward(self, x: Tensor, forecast: Tensor) -> Tensor:
        base, limit = self.base(x), self.limit * self._unit(x)
        return base + self.share * (forecast - base).nan_to_num().clamp(-limit, limit)

    @torch.no_grad()
    def fit_linear(
        self, examples: Examples, parts: Parts, season: int, inputs: Callable[[Batch], Tensor]
    ) -> None:
        """On the training part. Its last stretches and the validation part choose the penalty."""
        settings = examples.settings
        both = np.concatenate([np.asarray(parts.train), np.asarray(parts.validation)])
        if isinstance(parts.validation, range):
            both = np.arange(parts.validation.stop)
        batch = examples.batch(_thinned(examples, both))
        rows = examples.past_training(batch.starts, parts.train_rows).cpu().numpy()
        x, y = doubles(inputs(batch).mT), doubles(batch.target.mT)
        scored = np.ones_like(y) if batch.scored is None else doubles(batch.scored.mT)
        steps, identity = examples.steps.cpu().numpy(), np.eye(settings.seq_len)
        naive = [identity[steps % period - period] for period in dict.fromkeys((season, 1))]
        usual = max(parts.train_rows - settings.seq_len - settings.pred_len + 1, _FOLDS * 2)
        firsts = np.floor(np.linspace(-0.5, 0, _FOLDS) * usual)
        folds = list(pairwise([*firsts.tolist(), math.inf]))
        is_held = rows >= folds[0][0]

        def errors_of(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
            """Of each prior, in each fold."""
            each = (np.square((y - _mapped(x, prior)) * scored).sum((1, 2)) for prior in naive)
            return [
                np.array([own[(rows >= a) & (rows < b)].sum() for a, b in folds]) for own in each
            ]

        slopes, past = doubles(_slopes(inputs(batch), season).mT), np.arange(-settings.seq_len, 0)
        level = x - slopes * past, y - slopes * steps
        plain, drifting = errors_of(x, y), errors_of(*level)
        if drifts := _earns_drift(min(drifting, key=np.sum), min(plain, key=np.sum)):
            x, y, plain = *level, drifting
        if _clearly_beats(plain[-1], plain[0], _FOR_LAST_VALUE):
            naive.reverse()
        centred = x - x.mean(2, keepdims=True)

        def maps(before: float) -> np.ndarray:
            """For each prior and penalty, from the windows whose targets end before this row."""
            known, found = rows + settings.pred_len <= before, []
            for prior in naive:
                rest = (y[known] - _mapped(x[known], prior)) * scored[known]
                weights = _ridge(_rows(centred[known]), _rows(rest))
                found.append(prior + weights.swapaxes(1, 2) @ (identity - 1 / len(identity)))
            return np.concatenate(found)

        # For each map and fold: its departure from the naive forecast, squared and times the error.
        sums, naive_error = np.zeros((2, len(naive) * len(_PENALTIES), len(folds))), 0.0
        for fold, (begin, end) in enumerate(folds):
            held = (rows >= begin) & (rows < end)
            error = (y[held] - _mapped(x[held], naive[0])) * scored[held]
            naive_error += np.vdot(error, error)
            for place, own in enumerate(maps(begin)):
                change = _mapped(x[held], own - naive[0]) * scored[held]
                sums[:, place, fold] = np.vdot(change, change), np.vdot(change, error)
        errors = np.maximum(naive_error + (sums[0] - 2 * sums[1]).sum(1), 0)
        is_good = errors <= errors.min() * (1 + _LEAST_GAIN)
        best = int((np.array(_PENALTIES * len(naive)) * is_good).argmax())
        # Up to twice its best share, a departure does no harm in a fold.
        squares, products = sums[:, best]
        harmless = np.clip(
            min(2 * products[squares > 0] / squares[squares > 0], default=1), _LEAST_TRUST, 1
        )
        periods = is_held.mean() * len(both) / max(settings.pred_len, season)
        departure = maps(0)[best] - naive[0]
        linear = naive[0] + departure * harmless * periods / (periods + _LINEAR_DOUBT)
        self.linear.copy_(examples.tensor(linear))
        self.drift.copy_(examples.tensor(drifts * np.append(season, steps - linear @ past)))

    @torch.no_grad()
    def fit_share(
        self,
        examples: Examples,
        starts: Starts,
        season: int,
        both: Callable[[Batch], tuple[Tensor, Tensor]],
    ) -> None:
        """On validation. `both` gives the input's forecast columns, and the model's forecast."""
        parts = []
        for chunk in _thinned(examples, np.asarray(starts)).split(256):
            batch = examples.batch(chunk)
            x, forecast = both(batch)
            base, scored = self.base(x), 1 if batch.scored is None else batch.scored
            terms = (forecast - base) * scored, batch.target - base, self._unit(x) + 0 * base
            parts.append(torch.stack(terms).flatten(1, 2))
        departure, error, unit = torch.cat(parts, dim=1).nan_to_num()
        self.limit.copy_((departure / unit).abs().sort(0).values[int(_USUAL * (len(error) - 1))])
        departure = departure.clamp(-self.limit * unit, self.limit * unit)
        best = (departure * error).sum() / departure.square().sum().clamp(min=1e-30)
        horizon = examples.settings.pred_len
        periods = (len(starts) + horizon - 1) / max(horizon, season)
        self.share.copy_(best.clamp(0, 1) * periods**2 / (periods**2 + _MODEL_DOUBT**2))


def _clearly_beats(errors: np.ndarray, others: np.ndarray, share: float) -> bool:
    """In all, and in the typical fold, since one odd stretch can make up most of a sum."""
    is_used = others > 0
    typical = np.median(errors[is_used] / others[is_used]) if is_used.any() else 1
    return bool(errors.sum() < share * others.sum() and typical < share)


def _earns_drift(errors: np.ndarray, others: np.ndarray) -> bool:
    """A wrong slope errs more with each step, so it must also have helped in most of the folds."""
    helped, used = int((errors < others).sum()), int((others > 0).sum())
    return 2 * helped > used and _clearly_beats(errors, others, _FOR_DRIFT)


def _slopes(x: Tensor, season: int) -> Tensor:
    """`[batch, 1, columns]`: each window's change in a step, as far as chance cannot explain it."""
    slope, evidence = torch.zeros(2, *x[:, :1].shape, device=x.device)
    for lag in {1, season if season < x.shape[1] - 2 else 1}:
        changes = (x[:, lag:] - x[:, :-lag]) / lag
        mean = changes.mean(1, keepdim=True)
        variance = (changes - mean).square().mean(1, keepdim=True)
        own = (mean.square() / variance * changes.shape[1] / lag).nan_to_num()
        slope, evidence = mean.where(own > evidence, slope), own.maximum(evidence)
    return slope * (1 - _CHANCE / evidence).clamp(min=0)


def _thinned(examples: Examples, starts: np.ndarray) -> Tensor:
    size = examples.inputs[0].numel() + examples.targets[0].numel()
    return examples.tensor(starts[:: len(starts) * size // _MOST_VALUES | 1])


def _rows(windows: np.ndarray) -> np.ndarray:
    return windows.reshape(-1, windows.shape[2])


def _mapped(windows: np.ndarray, linear: np.ndarray) -> np.ndarray:
    return (_rows(windows) @ linear.T).reshape(*windows.shape[:2], len(linear))


def _ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`[penalties, inputs, outputs]`."""
    variances, axes = np.linalg.eigh(x.T @ x)
    penalties = np.array(_PENALTIES)[:, None] * variances.mean() + 1e-9
    return axes @ ((axes.T @ (x.T @ y)) / (variances.clip(min=0) + penalties)[..., None])
