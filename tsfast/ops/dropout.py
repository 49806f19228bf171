"""Dropout from a hash, which is much faster than PyTorch's generator on a CPU."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast import backends, reference
from tsfast.declarations._layout import Flat
from tsfast.declarations.dropout import Arguments
from tsfast.ops._checks import check_number, check_sequence
from tsfast.ops._fused import FusedOp, Probe
from tsfast.ops._seed import check_seed
from tsfast.ops._signatures import per_signature

__all__ = ["dropout"]

# Below this size PyTorch's own dropout is done before Python reaches the kernel.
_LEAST_FUSED_SIZE = 2048


class _Dropout(FusedOp[Arguments]):
    name = declared_in = "dropout"
    probe = Probe([(2, 12, 3)], lambda module, x: [module.dropout(x, 0.25, gelu=True, seed=1)])
    loses_on_a_gpu = "PyTorch's takes fewer launches, unless there is a seed"

    def _select(self, args: Arguments, flat: Flat) -> str:
        """`dropout` has already left the calls without a seed to PyTorch."""
        return backends.select(self.name, args.x)

    def drops(self, args: Arguments) -> bool:
        return args.probability > 0

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        return [reference.dropout(args.x, args.probability, gelu=args.gelu, seed=seed)]


_OP = _Dropout()


@per_signature
def _checked(x: Tensor, p: float, training: bool) -> tuple[float, bool]:
    """The probability in effect, and whether to leave the call to PyTorch."""
    check_sequence("x", x)
    check_number("dropout", p, 0, 1)
    is_tiny = x.is_cpu and backends.is_free_to_choose() and x.numel() < _LEAST_FUSED_SIZE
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


def dropout_at_any_size(x: Tensor, p: float, training: bool) -> Tensor:
    """By the CPU kernel however small `x` is, so that a replay holds it and draws the same mask."""
    if not x.is_cpu:
        return dropout(x, p, training=training)
    probability, _ = _checked(x, p, bool(training))
    outputs = _OP(Arguments(x, probability, False)) if probability > 0 else [x]
    return reference.dropout(x, p) if outputs is None else outputs[0]
