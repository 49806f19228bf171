"""Segment, shuffle and stitch: one S3 layer, or a whole stack of them."""

from collections.abc import Sequence

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_int, check_number, check_sequence, check_weight
from tsfast._runtime.fused import FusedOp
from tsfast._runtime.op import Probe
from tsfast._runtime.signatures import per_signature
from tsfast.declarations.segment_shuffle import Arguments

__all__ = ["segment_shuffle"]

# The gradient of n scores takes a few n x n matrices.
MAX_SEGMENTS = 4096


class _SegmentShuffle(FusedOp[Arguments]):
    name = declared_in = "segment_shuffle"
    probe = Probe(
        [(2, 12, 3), (5,), (3,)], lambda module, *tensors: [module.segment_shuffle(*tensors)]
    )

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        y = reference.segment_shuffle(
            *(args.x, args.scores, args.stitch.reshape(-1, 3)),
            segments=args.segments,
            temperature=args.temperature,
        )
        return [y]


_OP = _SegmentShuffle()


def segment_shuffle(
    x: Tensor,
    scores: Tensor,
    stitch: Tensor,
    *,
    segments: Sequence[int] | None = None,
    temperature: float = 1.0,
) -> Tensor:
    """Cut `x`, `[batch, time, channels]`, into n segments, and mix in their order by `scores`.

    With σ the stable descending argsort of `scores`, `[n]`, and `stitch` holding
    `(w_shuffled, w_original, bias)`, output segment j is
    `w_shuffled * x[σ(j)] + w_original * x[j] + bias`. The first `time % n` steps pass through, as
    does all of `x` if it has fewer than n steps.

    The shuffle is exact. The gradient of `scores` is that of its NeuralSort relaxation.

    Args:
        segments: For a stack, each layer's n. `scores` then holds all layers' scores in a row, and
            `stitch` is `[layers, 3]`. Each layer works on the steps that the one before it cut into
            segments, and steps that any layer passed over come from `x`.
        temperature: Of the relaxation.
    """
    counts = _checked_counts(x, scores, stitch, segments, temperature)
    args = Arguments(x, scores, stitch, temperature, counts)
    return (_OP(args) or _OP.reference(args))[0]


@per_signature
def _checked_counts(
    x: Tensor, scores: Tensor, stitch: Tensor, segments: Sequence[int] | None, temperature: float
) -> tuple[int, ...]:
    check_sequence("x", x)
    check_number("temperature", temperature, 0, 1e30, above=True)
    if segments is None:
        check_weight("scores", scores, x, (None,), "[segments]")
        check_weight("stitch", stitch, x, (3,), "[w_shuffled, w_original, bias]")
    else:
        if not isinstance(segments, (list, tuple)) or not segments:
            raise TypeError(f"segments must be a list of at least one count; got {segments!r}")
        for count in segments:
            check_int("each of segments", count)
        check_weight("scores", scores, x, (sum(segments),), "[sum(segments)]")
        check_weight("stitch", stitch, x, (len(segments), 3), "[layers, 3]")
    counts = segments or (int(scores.shape[0]),)
    if max(counts) > MAX_SEGMENTS:
        raise ValueError(f"scores must have at most {MAX_SEGMENTS} per layer; got {max(counts)}")
    return tuple(counts)
