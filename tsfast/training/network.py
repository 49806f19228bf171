"""A model with what a run puts around it: S3, the choice of columns, steadying and the loss."""

import contextlib
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast.models import SCACD, SCINet
from tsfast.nn import S3
from tsfast.training.examples import Batch
from tsfast.training.losses import crps
from tsfast.training.settings import MODELS, Settings
from tsfast.training.steadying import Steadying

_LOSSES = {"l1": F.l1_loss, "mse": F.mse_loss}


class Network(nn.Module):
    """Calling it gives the loss, because that is the call that DDP follows."""

    places: Tensor

    def __init__(self, settings: Settings, columns: list[str]) -> None:
        super().__init__()
        own, seq_len, pred_len = dict(settings.settings), settings.seq_len, settings.pred_len
        if settings.task != "forecast":
            pred_len = seq_len
        if settings.task == "upsample":
            own["upsample"], seq_len = settings.ratio, seq_len // settings.ratio
        self.model = MODELS[settings.model](seq_len, pred_len, len(columns), **own)
        self.s3 = None
        if settings.s3:
            self.s3 = S3(segments_per_layer=settings.s3, learn_order=not settings.s3_frozen)
        self.loss = settings.loss
        self.targets = [columns.index(name) for name in settings.target]
        self.register_buffer("places", torch.tensor(self.targets, dtype=torch.int64), False)
        self.steadying = None
        if settings.steady:
            steps = 1 if own.get("single_step") else pred_len
            self.steadying = Steadying(seq_len, steps, len(self.targets or columns))
        if self.loss == "crps" and own["draws"] < 2:
            raise ValueError(f"the loss crps needs at least 2 draws; got {own['draws']}")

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

    def unsteadied(self, x: Tensor, extras: dict[str, Tensor]) -> Tensor:
        return self.chosen(self.model(self._shuffled(x), **extras))

    def predict(self, x: Tensor, extras: dict[str, Tensor]) -> Tensor:
        y = self.unsteadied(x, extras)
        return y if self.steadying is None else self.steadying(self.chosen(x), y)

    def _draws(self, x: Tensor, count: int, seed: int | None = None) -> Tensor:
        assert isinstance(self.model, SCACD)
        return self.chosen(self.model.sample(self._shuffled(x), count, seed=seed))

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
        x, extras, target, scored, _ = batch
        if self.loss == "crps":
            assert isinstance(self.model, SCACD)
            losses = crps(self._draws(x, self.model.draws), target)
            return losses.sum() if scored is None else (losses * scored).sum()
        if isinstance(self.model, SCINet):
            forecasts = self.model.forecasts(self._shuffled(x))
            outputs = [self.chosen(y[:, -1:] if target.shape[1] == 1 else y) for y in forecasts]
        else:
            outputs = [self.unsteadied(x, extras)]
        if scored is not None:
            outputs = [y.where(scored, target) for y in outputs]
        first, *rest = (_LOSSES[self.loss](y, target, reduction="sum") for y in outputs)
        return sum(rest, start=first)
