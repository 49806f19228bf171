"""Widths for a sampling model's intervals that follow its errors so far.

As in adaptive conformal inference (Gibbs and Candès 2021), each revealed row scores the earlier
forecasts of it: by what factor would their 90% interval have had to grow to hold it? A new forecast
takes a recent quantile of those factors, corrected by how often the intervals that were actually
given have missed.
"""

import math

import numpy as np
import torch
from torch import Tensor

from tsfast.training.examples import Examples
from tsfast.training.losses import in_order
from tsfast.training.network import Network

MISS_RATE = 0.1
_DRAWS = 100
_FORECASTS_PER_ROW = 12
_VALUES_PER_BATCH = 2**22
# In horizons: how long a score is remembered, and how far back a series is read. The errors of one
# horizon are much alike, so a shorter memory makes the widths swing, and the CRPS worse.
_MEMORY = 12
_LEAST_HORIZON = 48  # In those, so that short horizons gather enough rows.
_PRIOR = 0.03  # The weight of the calibration on validation, against a full memory.
_GAIN = 0.7
_FACTORS = np.geomspace(1 / 16, 64, 161)


def quantiles(draws: Tensor, levels: list[float], ordered: Tensor | None = None) -> list[Tensor]:
    """Over axis 1. The k-th of n sorted draws stands at k / (n + 1), so coverage has no bias."""
    ordered, count = in_order(draws) if ordered is None else ordered, draws.shape[1]
    places = [min(max(level * (count + 1) - 1, 0), count - 1) for level in levels]
    return [
        ordered[..., int(place)].lerp(ordered[..., min(int(place) + 1, count - 1)], place % 1)
        for place in places
    ]


def widened(draws: Tensor, factors: Tensor) -> Tensor:
    """`factors` is `[batch, columns]`."""
    centre = draws.mean(1, keepdim=True)
    return centre + (draws - centre) * factors[:, None, None]


@torch.no_grad()
def factors_for(network: Network, examples: Examples, starts: range) -> Tensor:
    """`[len(starts), columns]`. A window's factor depends on no row after its input."""
    horizon = examples.settings.pred_len
    span = max(horizon, _LEAST_HORIZON)
    stride = horizon // _FORECASTS_PER_ROW | 1
    first = max(starts.start - _MEMORY * span, 0) // stride * stride
    origins = range(first, starts[-1], stride)
    columns = examples.targets.shape[2]
    factors = np.ones((starts[-1] + 1 - first, columns))
    if origins:
        needed = _needed(network, examples, origins)
        _follow(needed, stride, span, factors)
    return torch.from_numpy(factors[np.array(starts) - first].astype(np.float32)).to(
        examples.device
    )


def _needed(network: Network, examples: Examples, origins: range) -> np.ndarray:
    """`[origins, steps, columns]`, with NaN where the target is missing."""
    size = max(_VALUES_PER_BATCH // (_DRAWS * examples.inputs[0].numel()), 1)
    parts = []
    for chunk in torch.tensor(origins, device=examples.device).split(size):
        batch = examples.batch(chunk)
        draws = network.sample(batch.x, _DRAWS, seed=0)
        low, high = quantiles(draws, [MISS_RATE / 2, 1 - MISS_RATE / 2])
        centre = draws.mean(1)
        reach = (torch.where(batch.target > centre, high, low) - centre).abs().clamp(min=1e-12)
        needed = (batch.target - centre).abs() / reach
        parts.append(needed if batch.scored is None else needed.where(batch.scored, math.nan))
    return torch.cat(parts).cpu().numpy()


def _follow(needed: np.ndarray, stride: int, span: int, factors: np.ndarray) -> None:
    """Fills `factors`, row by row. Step h of the forecast from row t is known at row t + h + 1."""
    horizon, decay = needed.shape[1], 1 - 1 / (_MEMORY * span)
    # The weight of the remembered scores that exceed each of _FACTORS, and of all of them.
    beyond = np.zeros((factors.shape[1], len(_FACTORS)))
    weight, excess = np.zeros((2, factors.shape[1], 1))
    prior = np.array([math.erfc(1.645 * factor / 2**0.5) for factor in _FACTORS]) * _PRIOR
    per_score = (1 - decay) * stride / horizon
    for row in range(len(factors) - 1):
        origins = np.arange(max(row - horizon + stride, 0) // stride, row // stride + 1)
        scores = needed[origins, row - stride * origins]
        known = per_score * (scores == scores).sum(0)[:, None]
        missed = per_score * (scores > factors[stride * origins]).sum(0)[:, None]
        beyond = decay * beyond + per_score * (scores[..., None] > _FACTORS).sum(0)
        weight = decay * weight + known
        excess = decay * excess + missed - MISS_RATE * known
        place = (beyond + prior > MISS_RATE * (weight + _PRIOR)).sum(1)
        correction = np.exp(np.clip(_GAIN * excess[:, 0], -0.7, 0.7))
        factors[row + 1] = _FACTORS[np.minimum(place, len(_FACTORS) - 1)] * correction
