"""A dilated convolution over time that keeps the `[batch, time, channels]` layout."""

from collections.abc import Sequence

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_int, check_sequence, check_weight
from tsfast._runtime.fused import FusedOp
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast.declarations.time_convolution import Arguments

__all__ = ["time_convolution"]

_MAX_REACH = 2**16


def check_convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    dilation: int,
    *,
    maps: int | None = None,
    of: str = "",
) -> None:
    check_weight(f"{of}weight", weight, x, (maps, x.shape[2], None), "[maps, channels, taps]")
    if bias is not None:
        check_weight(f"{of}bias", bias, x, weight.shape[:1], "[maps]")
    check_int(f"{of}dilation", dilation, most=_MAX_REACH // max(weight.shape[2] - 1, 1))


class _TimeConvolution(FusedOp[Arguments]):
    name = declared_in = "time_convolution"
    probe = Probe(
        [(2, 12, 3), (5, 3, 3), (5,)],
        lambda module, *tensors: [module.time_convolution(*tensors, dilation=2)],
    )

    def check(self, args: Arguments) -> None:
        check_sequence("x", args.x)
        check_convolution(*args)

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        return [reference.time_convolution(*args[:3], dilation=args.dilation)]

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [((*args.x.shape[:2], args.weight.shape[0]), args.x.dtype)]


_OP = _TimeConvolution()


def time_convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, *, dilation: int = 1
) -> Tensor:
    """`conv1d(x.mT, weight, bias, padding="same", dilation=dilation).mT`, without the transposes.

    `x` is `[batch, time, channels]`, `weight` is `[maps, channels, taps]` and `bias` is `[maps]`.
    """
    outputs = _OP(Arguments(x, weight, bias, dilation))
    if outputs is None:
        return reference.time_convolution(x, weight, bias, dilation=dilation)
    return outputs[0]
