"""Normalisation of each window by its own statistics."""

from torch import Tensor

from tsfast import backends, reference
from tsfast.ops._checks import check_mask, check_number, check_sequence
from tsfast.ops._fused import FusedOp, Options, Tensors


class _InstanceNorm(FusedOp):
    name = kernels = "instance_norm"
    inputs = ("x", "mask")
    activations = 2
    outputs = 3

    def allocate_outputs(self, inputs: Tensors, options: Options) -> list[Tensor]:
        x = inputs[0]
        batch, _, channels = shape = x.shape
        statistic = (batch, 1, channels)
        return [x.new_empty(shape), x.new_empty(statistic), x.new_empty(statistic)]


_OP = _InstanceNorm()


def instance_norm(
    x: Tensor, *, mask: Tensor | None = None, eps: float = 1e-5
) -> tuple[Tensor, Tensor, Tensor]:
    """Normalise each channel of each sample over time. Returns `(normalised, mean, std)`.

    `mean` and `std = sqrt(biased variance + eps)` are `[batch, 1, channels]`, so
    `normalised * std + mean` undoes it. All three carry gradients. With `mask`, true where `x` is
    observed, the statistics use observed points alone and `normalised` is 0 at the others.
    """
    check_sequence("x", x)
    check_mask(mask, x)
    check_number("eps", eps, 0, 1e30)
    backend = backends.select("instance_norm", x)
    if backend == "reference":
        return reference.instance_norm(x, mask=mask, eps=eps)
    normalised, mean, std = _OP(backend, (x, None if mask is None else mask.float()), (eps,))
    return normalised, mean, std
