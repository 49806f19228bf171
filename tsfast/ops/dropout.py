"""Dropout from a hash, which is much faster than PyTorch's generator on a CPU."""

import torch
from torch import Tensor

from tsfast import backends, reference
from tsfast.ops._checks import check_sequence
from tsfast.ops._fused import FusedOp
from tsfast.ops._seed import check_dropout, seed_tensor

_LEAST_FUSED_SIZE = 8192


class _Dropout(FusedOp):
    name = kernels = "dropout"
    inputs = ("x", "seed")


_OP = _Dropout()


def _is_too_small(x: Tensor) -> bool:
    """Below this size PyTorch's own dropout is done before Python reaches the kernel."""
    is_free_to_choose = backends.requested() == "auto" and not torch.compiler.is_exporting()
    return is_free_to_choose and x.numel() < _LEAST_FUSED_SIZE


def dropout(
    x: Tensor, p: float, *, training: bool = True, gelu: bool = False, seed: int | None = None
) -> Tensor:
    """While `training`, zero each value of `x`, `[batch, time, channels]`, with probability `p`.

    The others are divided by `1 - p`. No mask is stored.

    Args:
        gelu: Apply the exact GELU first, in the same pass.
        seed: Fixes the mask, as in `sci_tree`.
    """
    check_sequence("x", x)
    check_dropout(p, seed)
    drops = training and p > 0
    if not drops and not gelu:
        return x
    backend = backends.select("dropout", x)
    if backend == "reference" or (backend == "cpu" and seed is None and _is_too_small(x)):
        return reference.dropout(x, p, training=training, gelu=gelu, seed=seed)
    return _OP(backend, (x, seed_tensor(seed, x) if drops else None), (p, bool(gelu)))[0]
