"""Dropout from a hash, which is much faster than PyTorch's generator on a CPU."""

from torch import Tensor

from tsfast import backends, reference
from tsfast.ops._checks import check_sequence
from tsfast.ops._fused import FusedOp
from tsfast.ops._seed import check_dropout, seed_tensor


class _Dropout(FusedOp):
    name = kernels = "dropout"
    inputs = ("x", "seed")


_OP = _Dropout()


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
    if backend == "reference":
        return reference.dropout(x, p, training=training, gelu=gelu, seed=seed)
    return _OP(backend, (x, seed_tensor(seed, x) if drops else None), (p, bool(gelu)))[0]
