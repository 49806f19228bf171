"""Dropout from a hash, which is much faster than PyTorch's generator on a CPU."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast import backends, reference
from tsfast._runtime import sizes
from tsfast._runtime.checks import check_number, check_sequence
from tsfast._runtime.fused import FusedOp
from tsfast._runtime.op import Probe
from tsfast._runtime.seed import check_seed, seed_tensor
from tsfast._runtime.signatures import per_signature
from tsfast.declarations.dropout import Arguments
from tsfast.reference.dropout import Masks
from tsfast.reference.masks import seed_of_row

__all__ = ["dropout"]


class _Dropout(FusedOp[Arguments]):
    name = declared_in = "dropout"
    probe = Probe([(2, 12, 3)], lambda module, x: [module.dropout(x, 0.25, gelu=True, seed=1)])

    def check(self, args: Arguments) -> None:
        check_sequence("x", args.x)
        check_number("dropout", args.probability, 0, 1)

    def drops(self, args: Arguments) -> bool:
        return args.probability > 0

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        return [reference.dropout(args.x, args.probability, gelu=args.gelu, seed=seed)]


_OP = _Dropout()


@per_signature
def _checked(x: Tensor, p: float, training: bool) -> tuple[float, bool]:
    """The probability in effect, and whether to leave the call to PyTorch."""
    _OP.check(Arguments(x, p, False))
    is_tiny = x.is_cpu and sizes.prefer_pytorch("dropout without a seed", x)
    return p if training else 0.0, is_tiny or backends.would_choose_triton(x)


def dropout(
    x: Tensor, p: float, *, training: bool = True, gelu: bool = False, seed: int | None = None
) -> Tensor:
    """While `training`, zero each value of `x`, `[batch, time, channels]`, with probability `p`.

    The others are divided by `1 - p`. No mask is stored.

    Args:
        gelu: Apply the exact GELU first, in the same pass.
        seed: Fixes the mask, as in `sci_tree`.
    """
    probability, may_leave = _checked(x, p, bool(training))
    check_seed(seed)
    if probability == 0 and not gelu:
        return x
    is_left = may_leave and seed is None
    if is_left and x.dtype == torch.float32:  # The reference would only add its rule for dtypes.
        return F.dropout(F.gelu(x) if gelu else x, probability)
    outputs = None if is_left else _OP(Arguments(x, probability, bool(gelu)), seed)
    if outputs is None:
        return reference.dropout(x, p, training=training, gelu=gelu, seed=seed)
    return outputs[0]


class KernelMasks(Masks):
    """By the kernel at any size, so that layers draw what their block and a replay would.

    Without a seed, PyTorch serves where it would in `dropout` on a GPU, or as the reference.
    """

    def __init__(self, x: Tensor, drops: bool, seed: int | None = None) -> None:
        is_left = backends.would_choose_triton(x) or backends.explain(x)[0] == "reference"
        self.is_fused = seed is not None or not is_left
        super().__init__(seed_tensor(None, x) if drops and seed is None and not is_left else seed)

    def drop(self, x: Tensor, rate: float, site: int = 0, gelu: bool = False) -> Tensor:
        if self.is_fused and (rate or gelu):
            seed = seed_of_row(self.seed, site) if rate else None
            if (outputs := _OP(Arguments(x.flatten(1, -2), rate, gelu), seed)) is not None:
                return outputs[0].view(x.shape)
        return super().drop(x, rate, site, gelu)
