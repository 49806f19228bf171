"""Holds a model's forecast near a linear one, where there is too little data to trust it alone.

A network can extrapolate wildly on a window unlike those that it has seen, and a small validation
part cannot tell. A linear map cannot do that. So the forecast is a ridge regression's, plus a share
of the model's departure from it, cut off at the size that was usual on validation.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from tsfast.data.splits import Parts
from tsfast.training.examples import Batch, Examples, doubles

# As shares of the inputs' own variance. The first leaves the naive forecast as it is.
_PENALTIES = (1e9, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3)
_FOLDS = 4
_LEAST_GAIN = 0.03  # For which a less penalised map is preferred.
_LEAST_TRUST = 0.25
_USUAL = 0.95
# The periods of held-out rows that earn the map, and the model, half the share that fits them best.
# A period is a horizon or a season, whichever is longer.
_LINEAR_DOUBT, _MODEL_DOUBT = 3, 2
_MOST_VALUES = 2**24


class Steadying(nn.Module):
    linear: Tensor
    limit: Tensor
    share: Tensor

    def __init__(self, seq_len: int, steps: int, columns: int) -> None:
        super().__init__()
        self.register_buffer("linear", torch.zeros(steps, seq_len))
        self.register_buffer("limit", torch.zeros(columns))
        self.register_buffer("share", torch.zeros(()))

    def forward(self, x: Tensor, forecast: Tensor) -> Tensor:
        base = self.linear @ x
        departure = (forecast - base).nan_to_num().clamp(-self.limit, self.limit)
        return base + self.share * departure

    @torch.no_grad()
    def fit_linear(
        self, examples: Examples, parts: Parts, season: int, inputs: Callable[[Batch], Tensor]
    ) -> None:
        """On the training part. Its last stretches and the validation part choose the penalty."""
        settings = examples.settings
        batch = examples.batch(_thinned(examples, range(parts.validation.stop)).to(examples.device))
        starts, x, y = (
            batch.starts.cpu().numpy(),
            doubles(inputs(batch).mT),
            doubles(batch.target.mT),
        )
        scored = np.ones_like(y) if batch.scored is None else doubles(batch.scored.mT)
        centred, steps = x - x.mean(2, keepdims=True), np.arange(settings.pred_len)[-y.shape[2] :]
        identity = np.eye(settings.seq_len)
        naive = [identity[steps % period - period] for period in dict.fromkeys((season, 1))]
        firsts = np.linspace(0.5, 1, _FOLDS) * len(parts.train) + settings.pred_len - 1
        folds = list(pairwise([*firsts.astype(int).tolist(), parts.validation.stop]))

        def maps(before: int) -> np.ndarray:
            """For each prior and penalty, from the windows that end before this one's target."""
            known, found = starts + settings.pred_len <= before, []
            for prior in naive:
                rest = (y[known] - _mapped(x[known], prior)) * scored[known]
                weights = _ridge(_rows(centred[known]), _rows(rest))
                found.append(prior + weights.swapaxes(1, 2) @ (identity - 1 / len(identity)))
            return np.concatenate(found)

        # For each map and fold: its departure from seasonal naive squared, and times naive's error.
        sums, naive_error = np.zeros((2, len(naive) * len(_PENALTIES), len(folds))), 0.0
        for fold, (begin, end) in enumerate(folds):
            held = (starts >= begin) & (starts < end)
            error = (y[held] - _mapped(x[held], naive[0])) * scored[held]
            naive_error += np.vdot(error, error)
            for place, own in enumerate(maps(begin)):
                change = _mapped(x[held], own - naive[0]) * scored[held]
                sums[:, place, fold] = np.vdot(change, change), np.vdot(change, error)
        errors = naive_error + (sums[0] - 2 * sums[1]).sum(1)
        is_good = errors <= errors.min() * (1 + _LEAST_GAIN)
        best = int((np.array(_PENALTIES * len(naive)) * is_good).argmax())
        # Up to twice its best share, a departure does no harm in a fold.
        squares, products = sums[:, best]
        harmless = np.clip(
            min(2 * products[squares > 0] / squares[squares > 0], default=1), _LEAST_TRUST, 1
        )
        periods = (parts.validation.stop - folds[0][0]) / max(settings.pred_len, season)
        departure = maps(parts.validation.start)[best] - naive[0]
        linear = naive[0] + departure * harmless * periods / (periods + _LINEAR_DOUBT)
        self.linear.copy_(torch.from_numpy(linear.astype(np.float32)))

    @torch.no_grad()
    def fit_share(
        self,
        examples: Examples,
        starts: range,
        season: int,
        both: Callable[[Batch], tuple[Tensor, Tensor]],
    ) -> None:
        """On validation. `both` gives the input's forecast columns, and the model's forecast."""
        departures, errors = [], []
        for chunk in _thinned(examples, starts).to(examples.device).split(256):
            batch = examples.batch(chunk)
            x, forecast = both(batch)
            base, scored = self.linear @ x, 1 if batch.scored is None else batch.scored
            departures.append(((forecast - base) * scored).flatten(0, 1))
            errors.append((batch.target - base).flatten(0, 1))
        departure, error = torch.cat(departures).nan_to_num(), torch.cat(errors)
        self.limit.copy_(departure.abs().sort(0).values[int(_USUAL * (len(departure) - 1))])
        departure = departure.clamp(-self.limit, self.limit)
        best = (departure * error).sum() / departure.square().sum().clamp(min=1e-30)
        horizon = examples.settings.pred_len
        periods = (len(starts) + horizon - 1) / max(horizon, season)
        self.share.copy_(best.clamp(0, 1) * periods**2 / (periods**2 + _MODEL_DOUBT**2))


def _thinned(examples: Examples, starts: range) -> Tensor:
    size = examples.inputs[0].numel() + examples.targets[0].numel()
    return torch.arange(starts.start, starts.stop, len(starts) * size // _MOST_VALUES | 1)


def _rows(windows: np.ndarray) -> np.ndarray:
    return windows.reshape(-1, windows.shape[2])


def _mapped(windows: np.ndarray, linear: np.ndarray) -> np.ndarray:
    return (_rows(windows) @ linear.T).reshape(*windows.shape[:2], len(linear))


def _ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`[penalties, inputs, outputs]`."""
    variances, axes = np.linalg.eigh(x.T @ x)
    penalties = np.array(_PENALTIES)[:, None] * variances.mean() + 1e-9
    return axes @ ((axes.T @ (x.T @ y)) / (variances.clip(min=0) + penalties)[..., None])
