"""All levels of AdaWaveNet's wavelet analysis, and of its synthesis, in one call each."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_affine, check_list, check_sequence, check_weight
from tsfast._runtime.fused import Block
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast._runtime.signatures import per_signature
from tsfast.declarations import Affine
from tsfast.declarations import wavelet_analysis as analysis
from tsfast.declarations import wavelet_synthesis as synthesis
from tsfast.ops.instance_norm import instance_norm
from tsfast.ops.lifting import (
    check_filter,
    declared_filter,
    lifting_merge,
    lifting_split,
    public_filter,
)
from tsfast.ops.time_linear import time_linear
from tsfast.reference.lifting import Filter, PlainFilter
from tsfast.reference.wavelets import WaveletLevel, composed_analysis, composed_synthesis

__all__ = ["WaveletLevel", "wavelet_analysis", "wavelet_synthesis"]


def _probe_analysis(module: Any, x: Tensor, taps: Tensor, *maps: Tensor) -> Sequence[Tensor]:
    spec = PlainFilter(taps, None, "tanh")
    return module.wavelet_analysis(
        x, [WaveletLevel(spec, spec, Affine(m), Affine(m)) for m in maps]
    )


def _probe_synthesis(module: Any, taps: Tensor, *parts: Tensor) -> Sequence[Tensor]:
    return [module.wavelet_synthesis(*parts, [(PlainFilter(taps, None, "tanh"),) * 2] * 2)]


class _WaveletAnalysis(Block[analysis.Arguments]):
    name = declared_in = "wavelet_analysis"
    probe = Probe([(2, 16, 3), (3, 1, 3), (8, 8), (4, 4)], _probe_analysis)
    has_triton_kernel = False

    def check(self, args: analysis.Arguments) -> None:
        x, count = args.x, len(args.levels)
        check_sequence("x", x)
        if x.shape[1] % 2**count:
            raise ValueError(
                f"{count} levels need a multiple of {2**count} steps; got {x.shape[1]}"
            )
        for i, level in enumerate(args.levels):
            half = x.shape[1] // 2 ** (i + 1)
            check_filter(f"levels[{i}].predict", level.predict, x, half)
            check_filter(f"levels[{i}].update", level.update, x, half)
            meaning = "[outputs, the level's steps]"
            check_affine(f"levels[{i}].skip", level.skip, x, (None, half), meaning)
            check_affine(f"levels[{i}].detail", level.detail, x, level.skip.weight.shape, meaning)

    def output_buffers(self, args: analysis.Arguments) -> list[Buffer]:
        batch, length, channels = args.x.shape
        mapped = sum([level.skip.weight.shape[0] for level in args.levels])
        lengths = (length // 2 ** len(args.levels), mapped, mapped)
        return [((batch, channels, steps), args.x.dtype) for steps in lengths]

    def reference(self, args: analysis.Arguments, seed: int | None = None) -> Sequence[Tensor]:
        levels = [WaveletLevel(*_filters(own), own.skip, own.detail) for own in args.levels]
        outputs = reference.wavelet_analysis(args.x, levels, update_first=args.update_first)
        return [y.mT for y in outputs]


class _WaveletSynthesis(Block[synthesis.Arguments]):
    name = declared_in = "wavelet_synthesis"
    probe = Probe([(3, 1, 3), (2, 3, 3), (2, 9, 3), (2, 9, 3)], _probe_synthesis)
    has_triton_kernel = False

    def check(self, args: synthesis.Arguments) -> None:
        like = args.approximation.mT
        for i, level in enumerate(args.levels):
            half = like.shape[1] * 2 ** (len(args.levels) - 1 - i)
            check_filter(f"filters[{i}].predict", level.predict, like, half)
            check_filter(f"filters[{i}].update", level.update, like, half)

    def output_buffers(self, args: synthesis.Arguments) -> list[Buffer]:
        batch, channels, steps = args.approximation.shape
        return [((batch, channels, steps * 2 ** len(args.levels)), args.approximation.dtype)]

    def reference(self, args: synthesis.Arguments, seed: int | None = None) -> Sequence[Tensor]:
        parts = args.approximation.mT, args.skips.mT, args.details.mT
        filters = [_filters(level) for level in args.levels]
        return [reference.wavelet_synthesis(*parts, filters, update_first=args.update_first).mT]


def _filters(level: Any) -> tuple[Filter, Filter]:
    return public_filter(level.predict), public_filter(level.update)


_ANALYSIS, _SYNTHESIS = _WaveletAnalysis(), _WaveletSynthesis()


def wavelet_analysis(
    x: Tensor, levels: Sequence[WaveletLevel], *, update_first: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Split `x`, `[batch, time, channels]`, level by level, into `(approximation, skips, details)`.

    A level is a `lifting_split` and an `instance_norm` of both halves. The approximation goes on to
    the next level. The level's maps over time turn the halves into its part of `skips` and of
    `details`, which hold all levels' in a row along time, the finest first.
    """
    check_list("levels", levels, WaveletLevel)
    declared = [
        analysis.Level(
            declared_filter("predict", predict), declared_filter("update", update), skip, detail
        )
        for predict, update, skip, detail in levels
    ]
    outputs = _ANALYSIS(analysis.Arguments(x, tuple(declared), bool(update_first)))
    if outputs is None:
        return composed_analysis(
            x, levels, update_first, (lifting_split, instance_norm, time_linear)
        )
    return outputs[0].mT, outputs[1].mT, outputs[2].mT


def wavelet_synthesis(
    approximation: Tensor,
    skips: Tensor,
    details: Tensor,
    filters: Sequence[tuple[Filter, Filter]],
    *,
    update_first: bool = False,
) -> Tensor:
    """From the coarsest level up: `approximation = lifting_merge(approximation + skip, detail)`.

    `skips` and `details` are laid out as `wavelet_analysis` gives them, and `filters` holds each
    level's `(predict, update)` in the same order.
    """
    check_list("filters", filters, tuple)
    _check_parts(approximation, skips, details, len(filters))
    declared = [
        synthesis.Level(declared_filter("predict", predict), declared_filter("update", update))
        for predict, update in filters
    ]
    parts = approximation.mT, skips.mT, details.mT
    outputs = _SYNTHESIS(synthesis.Arguments(*parts, tuple(declared), bool(update_first)))
    if outputs is None:
        return composed_synthesis(
            approximation, skips, details, filters, update_first, lifting_merge
        )
    return outputs[0].mT


@per_signature
def _check_parts(approximation: Tensor, skips: Tensor, details: Tensor, levels: int) -> bool:
    check_sequence("approximation", approximation)
    batch, steps, channels = approximation.shape
    shape, meaning = (
        (batch, steps * (2**levels - 1), channels),
        "[batch, all levels' steps, channels]",
    )
    check_weight("skips", skips, approximation, shape, meaning)
    check_weight("details", details, approximation, shape, meaning)
    return True
