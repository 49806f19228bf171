"""The models of a pooled fit. Each has one channel, and takes more as so many samples."""

from typing import Any

from torch import Tensor

from tsfast import models
from tsfast.models import Forecaster


class _Columnwise(Forecaster):
    def _by_column(self, method: Any, x: Tensor, *rest: Any, **options: Any) -> Any:
        if x.dim() != 3 or x.shape[2] == 1:
            return method(x, *rest, **options)
        batch, _, columns = x.shape

        def folded(value: Tensor) -> Tensor:
            return value.mT.flatten(0, 1).unsqueeze(2)

        def unfolded(y: Tensor) -> Tensor:
            return y.squeeze(-1).unflatten(0, (batch, columns)).movedim(1, -1)

        if options.get("mask") is not None:
            options["mask"] = folded(options["mask"])
        if options.get("calendar") is not None:
            options["calendar"] = options["calendar"].repeat_interleave(columns, 0)
        result = method(folded(x), *rest, **options)
        return [*map(unfolded, result)] if isinstance(result, list) else unfolded(result)

    def forward(self, x: Tensor, **options: Any) -> Any:
        return self._by_column(super().forward, x, **options)


class SCINet(_Columnwise, models.SCINet):
    def forecasts(self, x: Tensor) -> Any:
        return self._by_column(super().forecasts, x)


class SCACD(_Columnwise, models.SCACD):
    def sample(self, x: Tensor, num_samples: int, *, seed: int | None = None) -> Any:
        return self._by_column(super().sample, x, num_samples, seed=seed)


class AdaWaveNet(_Columnwise, models.AdaWaveNet):
    pass


class SCANet(_Columnwise, models.SCANet):
    pass


class DLinear(_Columnwise, models.DLinear):
    pass


MODELS = {own.__name__.lower(): own for own in _Columnwise.__subclasses__()}
