"""A model with what a run puts around it: S3, the choice of columns, steadying and the loss."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from tsfast.models import SCACD, SCINet
from tsfast.nn import S3
from tsfast.training import columnwise
from tsfast.training.examples import Batch
from tsfast.training.losses import crps
from tsfast.training.settings import MODELS, Settings
from tsfast.training.steadying import Steadying


class Network(nn.Module):
    """Calling it gives the loss, because that is the call that DDP follows."""

    places: Tensor
    rescales = False

    def __init__(self, settings: Settings, columns: list[str]) -> None:
        super().__init__()
        own, seq_len, pred_len = dict(settings.settings), settings.seq_len, settings.pred_len
        if settings.task != "forecast":
            pred_len = seq_len
        if settings.task == "upsample":
            own["upsample"], seq_len = settings.ratio, seq_len // settings.ratio
        kind = (columnwise.MODELS if settings.pooled else MODELS)[settings.model]
        channels = 1 if settings.pooled else len(columns)
        self.model = kind(seq_len, pred_len, channels, **own)
        self.rescales = settings.pooled and own.get("normalise", True)
        self.s3 = None
        if settings.s3:
            self.s3 = S3(segments_per_layer=settings.s3, learn_order=not settings.s3_frozen)
        self.loss = settings.loss
        places = {name: place for place, name in enumerate(columns)}
        self.targets = [] if settings.pooled else [places[name] for name in settings.target]
        self.register_buffer("places", torch.tensor(self.targets, dtype=torch.int64), False)
        self.steadying = None
        if settings.steady:
            steps = 1 if own.get("single_step") else pred_len
            self.steadying = Steadying(
                seq_len, steps, len(self.targets) or channels, settings.pooled
            )
        if self.loss == "crps" and own["draws"] < 2:
            raise ValueError(f"the loss crps needs at least 2 draws; got {own['draws']}")

    def restore(self, state: dict[str, Tensor]) -> None:
        """Formats 1 and 2 have no drift."""
        lacking = {} if self.steadying is None else {"steadying.drift": 0 * self.steadying.drift}
        self.load_state_dict(lacking | state)

    def chosen(self, y: Tensor) -> Tensor:
        return y.index_select(-1, self._places(y)) if self.targets else y

    def _places(self, y: Tensor) -> Tensor:
        """A list would be copied from the host on each step, but older pickles have no more."""
        return (
            self.places
            if hasattr(self, "places")
            else y.new_tensor(self.targets, dtype=torch.int64)
        )

    def _shuffled(self, x: Tensor) -> Tensor:
        return x if self.s3 is None else self.s3(x)

    def _applied(self, method: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """A model's own normalisation has a floor, by which a series' scale would matter."""
        if not self.rescales or self.training:
            return self.chosen(method(self._shuffled(x)))
        std, mean = x.std(1, correction=0, keepdim=True), x.mean(1, keepdim=True)
        y = method(self._shuffled((x - mean) / std.clamp(min=1e-20)))
        return y * std + mean if y.dim() == 3 else y * std[:, None] + mean[:, None]

    def unsteadied(self, x: Tensor, extras: dict[str, Tensor]) -> Tensor:
        return self._applied(lambda own: self.model(own, **extras), x)

    def predict(self, x: Tensor, extras: dict[str, Tensor]) -> Tensor:
        y = self.unsteadied(x, extras)
        return y if self.steadying is None else self.steadying(self.chosen(x), y)

    def _draws(self, x: Tensor, count: int, seed: int | None = None) -> Tensor:
        model = self.model
        assert isinstance(model, SCACD)
        return self._applied(lambda own: model.sample(own, count, seed=seed), x)

    def sample(self, x: Tensor, count: int, seed: int | None = None) -> Tensor:
        draws = self._draws(x, count, seed)
        if self.steadying is None:
            return draws
        y = self.unsteadied(x, {})
        return draws + (self.steadying(self.chosen(x), y) - y)[:, None]

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """Without its steadying."""
        steadying, self.steadying = self.steadying, None
        try:
            yield
        finally:
            self.steadying = steadying

    def forward(self, batch: Batch) -> Tensor:
        """The loss, summed over the batch's scored values."""
        x, extras, target, scored, _, weights, to_mean = batch
        if self.loss == "crps":
            assert isinstance(self.model, SCACD)
            draws = self._draws(x, self.model.draws)
            losses = crps(draws, target) if to_mean is None else _about_the_mean(draws, batch)
        else:
            if isinstance(self.model, SCINet):
                forecasts = self.model.forecasts(self._shuffled(x))
                outputs = [self.chosen(y[:, -1:] if target.shape[1] == 1 else y) for y in forecasts]
            else:
                outputs = [self.unsteadied(x, extras)]
            if scored is not None:
                outputs = [y.where(scored, target) for y in outputs]
            first, *rest = (self.point_loss(y, batch) for y in outputs)
            losses, scored = sum(rest, start=first), None
        losses = losses if scored is None else losses * scored
        return (losses if weights is None else losses * weights).sum()

    def point_loss(self, y: Tensor, batch: Batch) -> Tensor:
        errors = y - batch.target
        if self.loss == "mse":
            return errors.square()
        return (
            errors.abs()
            if batch.to_mean is None
            else errors.square().where(batch.to_mean, errors.abs())
        )


class Drawing(nn.Module):
    """Calling it gives the draws that a step trains on."""

    def __init__(self, model: SCACD) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        return self.model.sample(x, self.model.draws)


def _about_the_mean(draws: Tensor, batch: Batch) -> Tensor:
    """The CRPS. Where it says so, that trains the spread alone, and squared errors the centre."""
    assert batch.to_mean is not None
    centre = draws.mean(1)
    held = draws + ((centre.detach() - centre) * batch.to_mean)[:, None]
    return crps(held, batch.target) + (centre - batch.target).square() * batch.to_mean
