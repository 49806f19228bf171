"""Dropout from a hash, which is much faster than PyTorch's generator on a CPU."""

from torch import Tensor

from tsfast import reference
from tsfast.declarations.dropout import Arguments
from tsfast.ops._checks import check_number, check_sequence
from tsfast.ops._fused import FusedOp, Probe
from tsfast.ops._seed import check_seed
from tsfast.ops._signatures import per_signature

__all__ = ["dropout"]

# Below this size PyTorch's own dropout is done before Python reaches the kernel.
_LEAST_FUSED_SIZE = 8192


class _Dropout(FusedOp[Arguments]):
    name = declared_in = "dropout"
    probe = Probe([(2, 12, 3)], lambda module, x: [module.dropout(x, 0.25, gelu=True, seed=1)])

    def reference_is_faster(self, args: Arguments) -> bool:
        return args.x.numel() < _LEAST_FUSED_SIZE

    def drops(self, args: Arguments) -> bool:
        return args.probability > 0


_OP = _Dropout()


@per_signature
def _checked_probability(x: Tensor, p: float, training: bool) -> float:
    check_sequence("x", x)
    check_number("dropout", p, 0, 1)
    return p if training else 0.0


def dropout(
    x: Tensor, p: float, *, training: bool = True, gelu: bool = False, seed: int | None = None
) -> Tensor:
    """While `training`, zero each value of `x`, `[batch, time, channels]`, with probability `p`.

    The others are divided by `1 - p`. No mask is stored.

    Args:
        gelu: Apply the exact GELU first, in the same pass.
        seed: Fixes the mask, as in `sci_tree`.
    """
    probability = _checked_probability(x, p, bool(training))
    check_seed(seed)
    if probability == 0 and not gelu:
        return x
    outputs = _OP(Arguments(x, probability, bool(gelu)), seed)
    if outputs is None:
        return reference.dropout(x, p, training=training, gelu=gelu, seed=seed)
    return outputs[0]
