"""SCA-Net's seasonal block and the fusion of its trends in one call."""

from collections.abc import Sequence
from typing import Any, cast, get_args

from torch import Tensor

from tsfast._runtime.checks import (
    check_affine,
    check_choice,
    check_int,
    check_list,
    check_number,
    check_record,
    check_sequence,
)
from tsfast._runtime.fused import Block
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast._runtime.seed import check_seed, rate_in_effect
from tsfast.declarations import Affine, Frequency
from tsfast.declarations.seasonal_block import Arguments, Convolution, SeasonalWeights
from tsfast.ops.adaptive_decompose import adaptive_decompose
from tsfast.ops.decompose import MAX_WINDOW, decompose
from tsfast.ops.dropout import KernelMasks
from tsfast.ops.mlp import Dense, mlp
from tsfast.ops.parity_spectral_mix import check_mix, parity_spectral_mix
from tsfast.ops.time_convolution import check_convolution, time_convolution
from tsfast.ops.time_linear import time_linear
from tsfast.reference.dropout import Masks
from tsfast.reference.seasonal_block import Parts, composed

__all__ = ["Convolution", "SeasonalWeights", "seasonal_block"]


def _probe(
    module: Any, x: Tensor, linear: Tensor, mix: Tensor, bias: Tensor, taps: Tensor, time: Tensor
) -> Sequence[Tensor]:
    layer, trend, convolution = Affine(linear), Affine(time), Convolution(taps, None, 2)
    weights = SeasonalWeights(
        layer, Affine(mix, bias), layer, (convolution,), trend, trend, convolution
    )
    return module.seasonal_block(x, weights, dropout=0.25, training=True, seed=1)


class _SeasonalBlock(Block[Arguments]):
    name = declared_in = "seasonal_block"
    probe = Probe(
        [(2, 12, 3), (3, 3), (3, 1, 3, 3, 4, 2), (3, 1, 3, 4, 2), (3, 3, 3), (5, 12)], _probe
    )
    has_triton_kernel = False

    def check(self, args: Arguments) -> None:
        x, weights = args.x, args.weights
        check_sequence("x", x)
        check_record("weights", weights, SeasonalWeights)
        _, steps, channels = x.shape
        for name, layer in (("before", weights.before), ("after", weights.after)):
            check_affine(f"weights.{name}", layer, x, (channels, channels), "[channels, channels]")
        check_record("weights.mix", weights.mix, Affine)
        check_mix(x, weights.mix.weight, cast(Tensor, weights.mix.bias), "weights.mix.")
        check_list("weights.convolutions", weights.convolutions, Convolution)
        for i, convolution in enumerate(weights.convolutions):
            check_convolution(x, *convolution, maps=channels, of=f"weights.convolutions[{i}].")
        check_affine(
            "weights.first_trend", weights.first_trend, x, (None, steps), "[outputs, time]"
        )
        shape = weights.first_trend.weight.shape
        check_affine("weights.second_trend", weights.second_trend, x, shape, "[outputs, time]")
        check_record("weights.projection", weights.projection, Convolution)
        check_convolution(x, *weights.projection, of="weights.projection.")
        check_choice("frequency", args.frequency, get_args(Frequency))
        check_number("dropout", args.dropout, 0, 1)

    def drops(self, args: Arguments) -> bool:
        return args.dropout > 0

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        x, weights = args.x, args.weights
        trend = (
            x.shape[0],
            weights.first_trend.weight.shape[0],
            weights.projection.weight.shape[0],
        )
        return [(x.shape, x.dtype), (trend, x.dtype)]

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        return composed(*args[:5], Masks(seed), Parts())


_OP = _SeasonalBlock()
_PARTS = Parts(
    *(adaptive_decompose, decompose, parity_spectral_mix, time_convolution, time_linear),
    linear=lambda x, weight, bias: mlp(x, [Dense(weight, bias)]),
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
    """`(seasonal, trend)` of `x`, `[batch, time, channels]`, with `split` an `adaptive_decompose`:

        x, first = split(x + after(parity_spectral_mix(before(x))))
        seasonal, second = split(x + drop(gelu(convolutions(x))))
        trend = projection(first_trend(first) + second_trend(second))

    Args:
        window: Split by this fixed window instead.
        seed: Fixes the mask, as in `sci_tree`.
    """
    check_seed(seed)
    if window is not None:
        check_int("window", window, most=MAX_WINDOW)
    rate = rate_in_effect(dropout, training)
    args = Arguments(x, weights, cast(Frequency, frequency), window or 0, rate)
    outputs = _OP(args, seed) or composed(*args[:5], KernelMasks(x, rate > 0, seed), _PARTS)
    return outputs[0], outputs[1]
