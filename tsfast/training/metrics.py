"""Scores over every window of a part, beside those of the task's baseline."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsfast.data.splits import Starts
from tsfast.models import SCACD
from tsfast.nn.interpolation import fill_linearly, upsample_linearly
from tsfast.training.distributed import Team
from tsfast.training.examples import Batch, Examples, doubles
from tsfast.training.forecasts import Forecasts
from tsfast.training.intervals import quantiles, widened
from tsfast.training.losses import crps, in_order
from tsfast.training.network import Network

TEST_DRAWS = 100
_VALUES_PER_BATCH = 2**18
_DRAWS_PER_WINDOW = 8  # So many take the room of one more window.


def batches(
    examples: Examples, starts: Starts, team: Team, size: int | None = None, draws: int = 1
) -> Iterator[Batch]:
    values = examples.inputs[0].numel() + examples.targets[0].numel()
    values *= 1 + draws // _DRAWS_PER_WINDOW
    own = team.share(examples.tensor(starts))
    for chunk in own.split(size or max(_VALUES_PER_BATCH // values, 1)):
        yield examples.batch(chunk)


def _means(
    terms: Callable[[Batch], dict[str, Any]],
    examples: Examples,
    source: Iterator[Batch],
    team: Team,
) -> tuple[dict[str, np.ndarray], np.ndarray, int]:
    """Each term's sum and the count of scored values, by series; and the number of windows."""
    total: Any = 0
    for batch in source:
        with torch.no_grad():
            named = terms(batch)
        scored = torch.ones_like(batch.target) if batch.scored is None else batch.scored
        weights = doubles(scored.sum(1))
        # An array is a term of a single step.
        each = [
            doubles((t * scored).sum(1)) if isinstance(t, Tensor) else t * weights
            for t in named.values()
        ]
        rows = [examples.by_series(own, batch.starts) for own in (*each, weights)]
        total = total + np.stack([*rows, np.full_like(rows[0], len(batch.x))])
    *sums, count, windows = team.sum_of_arrays(total)
    if not count.any():
        raise ValueError("a part of the split has no observed value to score")
    return dict(zip(named, sums, strict=True)), count, int(windows[0])


def _point_terms(y: Tensor, target: Tensor) -> dict[str, Any]:
    error = y - target
    terms: dict[str, Any] = {"mse": error.square(), "mae": error.abs()}
    if target.shape[1] == 1:
        a, b = doubles(y[:, 0]), doubles(target[:, 0])
        terms |= {"y": a, "t": b, "yy": a * a, "tt": b * b, "yt": a * b}
    return terms


@np.errstate(all="ignore")  # A column may have no scored value.
def _summary(sums: dict[str, np.ndarray], count: np.ndarray, windows: int) -> dict[str, Any]:
    names = ("mse", "mae", "crps", "coverage_90", "loss")
    scores: dict[str, Any] = {n: float(sums[n].sum() / count.sum()) for n in names if n in sums}
    if "yt" in sums:  # The single-step metrics of Lai et al. 2018.
        y, t, yy, tt, yt = (sums[name] / count for name in ("y", "t", "yy", "tt", "yt"))
        spread = sums["tt"].sum() - sums["t"].sum() ** 2 / count.sum()
        product = (yy - y * y) * (tt - t * t)
        varies = product > 1e-18
        scores["rse"] = float(np.sqrt(sums["mse"].sum() / spread)) if spread > 1e-12 else None
        scores["corr"] = (
            float(((yt - y * t) / np.sqrt(product))[varies].mean()) if varies.any() else None
        )
    by_column = [float(v) if n else None for v, n in zip(sums["mae"] / count, count, strict=True)]
    return {**scores, "windows": windows, "column_mae": by_column}


def score(
    network: Network,
    examples: Examples,
    starts: Starts,
    team: Team,
    *,
    draws: int = TEST_DRAWS,
    batch_size: int | None = None,
    finished: Forecasts | None = None,
) -> dict[str, Any]:
    """On the standardised scale. A model that samples also gets CRPS and coverage, from `draws`.

    Args:
        finished: Score its forecasts, and not the network's bare results.
    """
    network.eval()
    samples = isinstance(network.model, SCACD) and draws > 0
    factors = finished.factors(starts) if samples and finished else None

    def terms(batch: Batch) -> dict[str, Tensor]:
        x = finished.bridged(batch) if finished else batch.x
        if finished:
            y = finished.point(x, batch).maximum(finished.floor(batch.starts))
        else:
            y = network.predict(x, batch.extras)
        named = _point_terms(y, batch.target)
        if samples:
            drawn = network.sample(x, draws, seed=0)
            if factors is not None and isinstance(starts, range):
                drawn = widened(drawn, factors[(batch.starts - starts.start) // starts.step])
            drawn = drawn.maximum(finished.floor(batch.starts)[:, None]) if finished else drawn
            ordered = in_order(drawn)
            low, high = quantiles(drawn, [0.05, 0.95], ordered)
            named["crps"] = crps(drawn, batch.target, ordered)
            named["coverage_90"] = ((low <= batch.target) & (batch.target <= high)).float()
        if batch.weights is not None and not finished:
            losses = named["crps"] if samples else network.point_loss(y, batch)
            named["loss"] = losses * batch.weights
        return named

    source = batches(examples, starts, team, batch_size, draws if samples else 1)
    return _summary(*_means(terms, examples, source, team))


def score_baseline(examples: Examples, starts: Starts, team: Team, season: int) -> dict[str, Any]:
    """For a forecast, the better of seasonal naive and the last value. Otherwise interpolation."""
    settings = examples.settings

    def scores(baseline: Callable[[Batch], Tensor]) -> dict[str, Any]:
        source = batches(examples, starts, team)
        return _summary(
            *_means(lambda b: _point_terms(baseline(b), b.target), examples, source, team)
        )

    def naive(period: int) -> dict[str, Any]:
        name = "last value" if period == 1 else "seasonal naive"
        return {
            "name": name,
            "season": period,
            **scores(lambda b: examples.repeated(b.starts, period)),
        }

    def interpolated(batch: Batch) -> Tensor:
        if settings.task == "impute":
            return fill_linearly(batch.x, batch.extras["mask"])
        return upsample_linearly(batch.x, settings.ratio)

    if settings.task == "forecast":
        return min(map(naive, sorted({1, season})), key=lambda own: own["mse"])
    return {"name": "linear interpolation", **scores(interpolated)}
