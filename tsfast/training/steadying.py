"""Holds a model's forecast near a linear one, where there is too little data to trust it alone.

A network can extrapolate wildly on a window unlike those that it has seen, and a small validation
part cannot tell. A linear map cannot do that. So the forecast is a ridge regression's, plus a share
of the model's departure from it, cut off at the size that was usual on validation.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from tsfast.data.splits import Parts
from tsfast.training.examples import Batch, Examples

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
        starts = _thinned(examples, range(parts.validation.stop))
        batch = examples.batch(starts.to(examples.device))
        x, y = inputs(batch).cpu().double().mT, batch.target.cpu().double().mT
        scored = torch.ones_like(y) if batch.scored is None else batch.scored.cpu().double().mT
        centred, steps = x - x.mean(2, keepdim=True), torch.arange(settings.pred_len)[-y.shape[2] :]
        identity = torch.eye(settings.seq_len, dtype=x.dtype)
        naive = [identity[steps % period - period] for period in dict.fromkeys((season, 1))]
        firsts = torch.linspace(0.5, 1, _FOLDS) * len(parts.train) + settings.pred_len - 1
        folds = list(pairwise([*firsts.long().tolist(), parts.validation.stop]))

        def maps(prior: Tensor, before: int) -> Tensor:
            """For each penalty, from the windows that end before this one's target begins."""
            known = starts + settings.pred_len <= before
            rest = (y[known] - x[known] @ prior.T) * scored[known]
            weights = _ridge(centred[known].flatten(0, 1), rest.flatten(0, 1))
            return prior + weights.mT @ (identity - 1 / len(identity))

        # For each map and fold: its departure from seasonal naive squared, and times naive's error.
        sums, naive_error = torch.zeros(2, len(naive) * len(_PENALTIES), len(folds)), 0.0
        for fold, (begin, end) in enumerate(folds):
            held = (starts >= begin) & (starts < end)
            error = (y[held] - x[held] @ naive[0].T) * scored[held]
            naive_error += float(error.square().sum())
            for place, own in enumerate(torch.cat([maps(prior, begin) for prior in naive])):
                change = x[held] @ (own - naive[0]).T * scored[held]
                sums[:, place, fold] = torch.stack([change.square().sum(), (change * error).sum()])
        errors = naive_error + (sums[0] - 2 * sums[1]).sum(1)
        is_good = errors <= errors.min() * (1 + _LEAST_GAIN)
        best = int((torch.tensor(_PENALTIES * len(naive)) * is_good).argmax())
        # Up to twice its best share, a departure does no harm in a fold.
        harmless = (2 * sums[1, best] / sums[0, best]).nan_to_num(1.0).min().clamp(_LEAST_TRUST, 1)
        periods = (parts.validation.stop - folds[0][0]) / max(settings.pred_len, season)
        chosen = torch.cat([maps(prior, parts.validation.start) for prior in naive])[best]
        self.linear.copy_(
            naive[0].lerp(chosen, float(harmless) * periods / (periods + _LINEAR_DOUBT))
        )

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


def _ridge(x: Tensor, y: Tensor) -> Tensor:
    """`[penalties, inputs, outputs]`."""
    variances, axes = torch.linalg.eigh(x.T @ x)
    penalties = torch.tensor(_PENALTIES, dtype=x.dtype)[:, None] * variances.mean() + 1e-9
    return axes @ ((axes.T @ x.T @ y) / (variances.clamp(min=0) + penalties)[..., None])
