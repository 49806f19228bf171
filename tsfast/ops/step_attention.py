"""SCACD's attention over the steps, without its matrix in memory."""

from collections.abc import Sequence

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_float, check_sequence, check_shape, check_weight
from tsfast._runtime.fused import Block
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast.declarations.step_attention import Arguments

__all__ = ["step_attention"]


class _StepAttention(Block[Arguments]):
    name = declared_in = "step_attention"
    probe = Probe(
        [(2, 3, 9), (2, 1, 9), (2, 4, 1), (4, 5), (4, 9), ()],
        lambda module, *tensors: [module.step_attention(*tensors)],
    )

    def check(self, args: Arguments) -> None:
        draws = args.draws
        check_sequence("draws", draws)
        series, _, steps = draws.shape
        check_weight("centre", args.centre, draws, (series, 1, steps), "[series, 1, steps]")
        check_weight("scales", args.scales, draws, (2, None, 1), "[2, width, 1]")
        width = args.scales.shape[1]
        check_weight("queries", args.queries, draws, (width, None), "[width, outputs]")
        if args.queries.shape[1] > steps:
            raise ValueError(
                f"queries must have at most {steps} outputs; got {args.queries.shape[1]}"
            )
        check_weight("keys", args.keys, draws, (width, steps), "[width, steps]")
        check_float("gain", args.gain, draws)
        if args.gain.dim() > 0:
            check_shape("gain", args.gain, (1,), "one number")

    def fits_triton(self, args: Arguments) -> bool:
        return 2 * args.draws.shape[1] + args.keys.shape[0] <= 20

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [((*args.draws.shape[:2], args.queries.shape[1]), args.draws.dtype)]

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        return [reference.step_attention(*args)]


_OP = _StepAttention()


def step_attention(
    draws: Tensor, centre: Tensor, scales: Tensor, queries: Tensor, keys: Tensor, gain: Tensor
) -> Tensor:
    """The last steps of `draws`, `[series, draws, steps]`, plus `gain` times their attention.

    There is one head. Step t's query is `queries[:, t] + centre[t] * scales[0]`, counting from the
    end, and its key is `keys[:, t] + centre[t] * scales[1]`. A series' draws share the weights.

    Args:
        centre: `[series, 1, steps]`.
        scales, queries, keys: `[2, width, 1]`, `[width, outputs]` and `[width, steps]`.
    """
    args = Arguments(draws, centre, scales, queries, keys, gain)
    return (_OP(args) or _OP.reference(args))[0]
