"""A series as its average over its own strongest period, plus the rest."""

from typing import cast, get_args

from torch import Tensor

from tsfast import ops
from tsfast.declarations._layers import Frequency
from tsfast.declarations.adaptive_decompose import Arguments
from tsfast.ops._checks import (
    check_choice,
    check_sequence,
)
from tsfast.ops._fused import Block, Probe
from tsfast.ops._kernels import Buffer
from tsfast.reference.adaptive_decompose import composed

__all__ = ["adaptive_decompose"]

# The kernel's transform is a product. Beyond this many steps an FFT is faster.
MAX_PRODUCT_STEPS = 1024


class _AdaptiveDecompose(Block[Arguments]):
    name = declared_in = "adaptive_decompose"
    probe = Probe([(2, 12, 3)], lambda module, x: module.adaptive_decompose(x))

    def check(self, args: Arguments) -> None:
        check_sequence("x", args.x)
        check_choice("frequency", args.frequency, get_args(Frequency))

    def reference_is_faster(self, args: Arguments) -> bool:
        return args.x.shape[1] > MAX_PRODUCT_STEPS

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [(args.x.shape, args.x.dtype)] * 2


_OP = _AdaptiveDecompose()


def adaptive_decompose(
    x: Tensor, *, frequency: str = "first", per_channel: bool = False
) -> tuple[Tensor, Tensor]:
    """`decompose`, with `time // f` as each sample's window, where f is its strongest frequency.

    The amplitudes are summed over the channels, and the window carries no gradient.

    Args:
        frequency: Use the `"first"`, `"second"` or `"third"` strongest frequency, or the `"mean"`
            of those three periods.
        per_channel: Each channel of each sample has its own period.
    """
    outputs = _OP(Arguments(x, cast(Frequency, frequency), bool(per_channel)))
    if outputs is None:
        return composed(x, frequency, per_channel, ops)
    return outputs[0], outputs[1]
