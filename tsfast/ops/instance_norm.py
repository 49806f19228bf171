"""Normalisation of each window by its own statistics."""

from collections.abc import Sequence

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_mask, check_number, check_sequence
from tsfast._runtime.fused import FusedOp
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast.declarations.instance_norm import Arguments

__all__ = ["instance_norm"]


class _InstanceNorm(FusedOp[Arguments]):
    name = declared_in = "instance_norm"
    probe = Probe([(2, 12, 3)], lambda module, x: module.instance_norm(x))

    def check(self, args: Arguments) -> None:
        check_sequence("x", args.x)
        check_mask(args.mask, args.x)
        check_number("eps", args.eps, 0, 1e30)

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        batch, _, channels = args.x.shape
        statistic = ((batch, 1, channels), args.x.dtype)
        return [(args.x.shape, args.x.dtype), statistic, statistic]

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        mask = None if args.mask is None else args.mask.bool()
        return reference.instance_norm(args.x, mask=mask, eps=args.eps)


_OP = _InstanceNorm()


def instance_norm(
    x: Tensor, *, mask: Tensor | None = None, eps: float = 1e-5
) -> tuple[Tensor, Tensor, Tensor]:
    """Normalise each channel of each sample over time. Returns `(normalised, mean, std)`.

    `mean` and `std = sqrt(biased variance + eps)` are `[batch, 1, channels]`, so
    `normalised * std + mean` undoes it. All three carry gradients. With `mask`, true where `x` is
    observed, the statistics use observed points alone and `normalised` is 0 at the others.
    """
    args = Arguments(x, mask, eps)
    normalised, mean, std = _OP(args) or _OP.reference(args)
    return normalised, mean, std
