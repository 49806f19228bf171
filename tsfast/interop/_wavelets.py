"""AdaWaveNet's lifting in both directions, and `series_decomp` in both layouts."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast.interop._adapter import Adapter, has, is_sequence_of, require, require_plain_convolution
from tsfast.reference.lifting import Filter

_NORMALISED = (nn.ReflectionPad1d, nn.Conv1d, nn.GELU, nn.LayerNorm)
_TWO_LAYER = (nn.ReflectionPad1d, nn.Conv1d, nn.Tanh, nn.Conv1d, nn.Tanh)


def _is_scheme(module: Any) -> bool:
    return has(module, "P", "U") and hasattr(module, "modified") and not has(module, "phi")


def _check_filters(scheme: Any) -> None:
    for layers in (scheme.P, scheme.U):
        known = is_sequence_of(layers, _NORMALISED) or is_sequence_of(layers, _TWO_LAYER)
        require(known, "a filter has other layers than the authors'")
        require_plain_convolution(layers[1])


def _filters(scheme: Any) -> list[Filter]:
    filters: list[Filter] = []
    for layers in (scheme.P, scheme.U):
        _, first, _, second, *_ = layers
        kind = ops.TwoLayerFilter if len(layers) == len(_TWO_LAYER) else ops.NormalisedFilter
        filters.append(kind(first.weight, first.bias, second.weight, second.bias))
    return filters


def _half_shape(scheme: Any) -> tuple[int, int, int]:
    convolution, fourth = scheme.P[1], scheme.P[3]
    length = getattr(fourth, "normalized_shape", [convolution.kernel_size[0] + 2])[-1]
    return 2, convolution.in_channels, length


class Split(Adapter):
    kind = "lifting"

    @classmethod
    def recognises(cls, module: Any) -> bool:
        return _is_scheme(module)

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        _check_filters(module)
        yield cls()

    def probe_shapes(self, module: Any) -> list[tuple[int, ...]]:
        batch, channels, half = _half_shape(module)
        return [(batch, channels, 2 * half)]

    def run(self, module: Any, *inputs: Tensor) -> tuple[Tensor, Tensor] | None:
        (x,), (predict, update) = inputs, _filters(module)
        if x.dim() != 3 or x.shape[2] % 2:
            return None
        approximation, detail = ops.lifting_split(
            x.mT, predict, update, update_first=module.modified
        )
        return approximation.mT.contiguous(), detail.mT.contiguous()


class Merge(Adapter):
    kind = "inverse lifting"

    @classmethod
    def recognises(cls, module: Any) -> bool:
        # The authors' block around the forward scheme also calls it `wavelet`, but takes one input.
        wraps_scheme = has(module, "wavelet") and _is_scheme(module.wavelet)
        return wraps_scheme and len(inspect.signature(type(module).forward).parameters) == 3

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        _check_filters(module.wavelet)
        yield cls()

    def probe_shapes(self, module: Any) -> list[tuple[int, ...]]:
        return [_half_shape(module.wavelet)] * 2

    def run(self, module: Any, *inputs: Tensor) -> Tensor | None:
        (approximation, detail), (predict, update) = inputs, _filters(module.wavelet)
        if approximation.dim() != 3 or approximation.shape != detail.shape:
            return None
        return ops.lifting_merge(approximation.mT, detail.mT, predict, update).mT.contiguous()


@dataclass
class Decomposition(Adapter):
    kind = "series decomposition"
    time_is_last: bool

    @classmethod
    def recognises(cls, module: Any) -> bool:
        return has(module, "moving_avg") and hasattr(module.moving_avg, "kernel_size")

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        yield cls(time_is_last=False)
        yield cls(time_is_last=True)

    def probe_shapes(self, module: Any) -> list[tuple[int, ...]]:
        window = module.moving_avg.kernel_size
        return [(2, 3, window + 4) if self.time_is_last else (2, window + 4, 3)]

    def run(self, module: Any, *inputs: Tensor) -> tuple[Tensor, Tensor] | None:
        (x,), window = inputs, module.moving_avg.kernel_size
        if x.dim() != 3:
            return None
        if not self.time_is_last:
            return ops.decompose(x, window)
        seasonal, trend = ops.decompose(x.mT, window)
        return seasonal.mT.contiguous(), trend.mT.contiguous()
