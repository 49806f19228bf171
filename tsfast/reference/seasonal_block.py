"""SCA-Net's seasonal block and the fusion of its trends in plain PyTorch."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from tsfast import reference
from tsfast.declarations.seasonal_block import Convolution, SeasonalWeights
from tsfast.reference._precision import accumulates_in_float32

__all__ = ["seasonal_block"]


@accumulates_in_float32
def composed(
    x: Tensor,
    weights: SeasonalWeights,
    frequency: str,
    window: int | None,
    rate: float,
    seed: int | None,
    ops: Any,
) -> tuple[Tensor, Tensor]:
    """On the parts of `ops`, which is `tsfast.ops` or `tsfast.reference`."""

    def split(x: Tensor) -> tuple[Tensor, Tensor]:
        if window is None:
            return ops.adaptive_decompose(x, frequency=frequency)
        return ops.decompose(x, window)

    def convolved(x: Tensor, layer: Convolution) -> Tensor:
        return ops.time_convolution(x, layer.weight, layer.bias, dilation=layer.dilation)

    mixed = ops.parity_spectral_mix(F.linear(x, *weights.before), *weights.mix)
    x, first = split(x + F.linear(mixed, *weights.after))
    y = x
    for layer in weights.convolutions:
        y = convolved(y, layer)
    x, second = split(x + ops.dropout(y, rate, gelu=True, seed=seed))
    fused = ops.time_linear(first, *weights.first_trend)
    fused = ops.time_linear(second, *weights.second_trend, addend=fused)
    return x, convolved(fused, weights.projection)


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
    return composed(x, weights, frequency, window, dropout if training else 0.0, seed, reference)
