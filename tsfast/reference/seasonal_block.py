"""SCA-Net's seasonal block and the fusion of its trends in plain PyTorch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from tsfast.declarations.seasonal_block import Convolution, SeasonalWeights
from tsfast.reference._precision import accumulates_in_float32
from tsfast.reference.adaptive_decompose import adaptive_decompose
from tsfast.reference.decompose import decompose
from tsfast.reference.dropout import Masks
from tsfast.reference.parity_spectral_mix import parity_spectral_mix
from tsfast.reference.time_convolution import time_convolution
from tsfast.reference.time_linear import time_linear

__all__ = ["seasonal_block"]

Layer = Callable[..., Any]


class Parts(NamedTuple):
    """The ops that the block is made of, or their references."""

    adaptive_decompose: Layer = adaptive_decompose
    decompose: Layer = decompose
    parity_spectral_mix: Layer = parity_spectral_mix
    time_convolution: Layer = time_convolution
    time_linear: Layer = time_linear
    linear: Layer = F.linear


def fpca(x: Tensor, before: Layer, mix: Layer, after: Layer) -> Tensor:
    return after(mix(before(x)))


def msdc(x: Tensor, convolutions: Sequence[Layer], rate: float, masks: Masks) -> Tensor:
    for convolution in convolutions:
        x = convolution(x)
    return masks.drop(x, rate, gelu=True)


def fusion(trends: Sequence[Tensor], maps: Sequence[Layer], projection: Layer) -> Tensor:
    total = None
    for trend, linear in zip(trends, maps, strict=True):
        total = linear(trend, addend=total)
    return projection(total)


def refined(x: Tensor, layers: Sequence[Layer], split: Layer, fuse: Any) -> tuple[Tensor, Any]:
    trends = []
    for layer in layers:
        x, trend = split(x + layer(x))
        trends.append(trend)
    return x, None if fuse is None else fuse(*trends)


@accumulates_in_float32
def composed(
    x: Tensor,
    w: SeasonalWeights,
    frequency: str,
    window: int,
    rate: float,
    masks: Masks,
    ops: Parts,
) -> tuple[Tensor, Tensor]:
    """A `window` of 0 asks for each sample's period."""

    def split(x: Tensor) -> tuple[Tensor, Tensor]:
        return (
            ops.decompose(x, window) if window else ops.adaptive_decompose(x, frequency=frequency)
        )

    def bound(function: Layer, weights: Any) -> Layer:
        return lambda x, **options: function(x, *weights, **options)

    def convolution(layer: Convolution) -> Layer:
        return lambda x: ops.time_convolution(x, layer.weight, layer.bias, dilation=layer.dilation)

    mixing = (
        bound(ops.linear, w.before),
        bound(ops.parity_spectral_mix, w.mix),
        bound(ops.linear, w.after),
    )
    stack = [convolution(layer) for layer in w.convolutions]
    maps = [bound(ops.time_linear, layer) for layer in (w.first_trend, w.second_trend)]
    layers = bound(fpca, mixing), bound(msdc, (stack, rate, masks))
    return refined(
        x, layers, split, lambda *trends: fusion(trends, maps, convolution(w.projection))
    )


def seasonal_block(
    x: Tensor,
    weights: SeasonalWeights,
    *,
    frequency: str = "first",
    window: int | None = None,
    dropout: float = 0.0,
    training: bool = False,
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """See `tsfast.ops.seasonal_block`."""
    rate = dropout if training else 0.0
    return composed(x, weights, frequency, window or 0, rate, Masks(seed), Parts())
