"""A series as its average over its own strongest period, plus the rest."""

from collections.abc import Sequence
from typing import cast, get_args

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_choice, check_sequence
from tsfast._runtime.fused import Block
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast.declarations import Frequency
from tsfast.declarations.adaptive_decompose import Arguments
from tsfast.ops.decompose import decompose
from tsfast.reference.adaptive_decompose import composed

__all__ = ["adaptive_decompose"]


class _AdaptiveDecompose(Block[Arguments]):
    name = declared_in = "adaptive_decompose"
    probe = Probe([(2, 12, 3)], lambda module, x: module.adaptive_decompose(x))

    def check(self, args: Arguments) -> None:
        check_sequence("x", args.x)
        check_choice("frequency", args.frequency, get_args(Frequency))

    def fits_triton(self, args: Arguments) -> bool:
        return args.x.shape[1] <= 2**14

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [(args.x.shape, args.x.dtype)] * 2

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        x, frequency, per_channel = args
        return reference.adaptive_decompose(x, frequency=frequency, per_channel=per_channel)


_OP = _AdaptiveDecompose()


def adaptive_decompose(
    x: Tensor, *, frequency: str = "first", per_channel: bool = False
) -> tuple[Tensor, Tensor]:
    """`decompose`, with `time // f` as each sample's window, where f is its strongest frequency.

    The amplitudes are summed over the channels, and the window carries no gradient. Of frequencies
    within 0.01% of the strongest one's amplitude, the lowest counts as the stronger.

    Args:
        frequency: Use the `"first"`, `"second"` or `"third"` strongest frequency, or the `"mean"`
            of those three periods.
        per_channel: Each channel of each sample has its own period.
    """
    outputs = _OP(Arguments(x, cast(Frequency, frequency), bool(per_channel)))
    if outputs is None:
        return composed(x, frequency, per_channel, decompose)
    return outputs[0], outputs[1]
