"""A dilated convolution over time that keeps the `[batch, time, channels]` layout."""

from torch import Tensor

from tsfast import backends, reference
from tsfast.ops._checks import check_int, check_sequence, check_weight
from tsfast.ops._fused import FusedOp, Options, Tensors

_MAX_REACH = 2**16


class _TimeConvolution(FusedOp):
    name = kernels = "time_convolution"
    inputs = ("x", "weight", "bias")

    def allocate_outputs(self, inputs: Tensors, options: Options) -> list[Tensor]:
        x, weight, _ = inputs
        return [x.new_empty((x.shape[0], x.shape[1], weight.shape[0]))]


_OP = _TimeConvolution()


def time_convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, *, dilation: int = 1
) -> Tensor:
    """`conv1d(x.mT, weight, bias, padding="same", dilation=dilation).mT`, without the transposes.

    `x` is `[batch, time, channels]`, `weight` is `[maps, channels, taps]` and `bias` is `[maps]`.
    """
    check_sequence("x", x)
    check_weight("weight", weight, x, (None, x.shape[2], None), "[maps, channels, taps]")
    if bias is not None:
        check_weight("bias", bias, x, weight.shape[:1], "[maps]")
    check_int("dilation", dilation, most=_MAX_REACH // max(weight.shape[2] - 1, 1))
    backend = backends.select("time_convolution", x)
    if backend == "reference":
        return reference.time_convolution(x, weight, bias, dilation=dilation)
    return _OP(backend, (x, weight, bias), (dilation,))[0]
