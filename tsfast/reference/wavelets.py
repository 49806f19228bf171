"""AdaWaveNet's wavelet analysis and synthesis in plain PyTorch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsfast.declarations import Affine
from tsfast.reference._precision import accumulates_in_float32
from tsfast.reference.instance_norm import instance_norm
from tsfast.reference.lifting import Filter, lifting_merge, lifting_split
from tsfast.reference.time_linear import time_linear

__all__ = ["wavelet_analysis", "wavelet_synthesis"]

Layer = Callable[..., Any]


class WaveletLevel(NamedTuple):
    """A level's filters, and the maps over time of its approximation and of its detail."""

    predict: Filter
    update: Filter
    skip: Affine
    detail: Affine


def one_level(x: Tensor, split: Layer, norm: Layer, skip: Layer, detail: Layer) -> Any:
    approximation, rest = (norm(half)[0] for half in split(x))
    return approximation, skip(approximation), detail(rest)


def analysed(x: Tensor, levels: Sequence[Layer]) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    skips, details = [], []
    for level in levels:
        x, skip, detail = level(x)
        skips.append(skip)
        details.append(detail)
    return x, skips, details


def synthesised(x: Tensor, skips: Any, details: Any, merges: Sequence[Layer]) -> Tensor:
    for skip, detail, merge in reversed(list(zip(skips, details, merges, strict=True))):
        x = merge(x + skip, detail)
    return x


@accumulates_in_float32
def composed_analysis(
    x: Tensor, levels: Sequence[WaveletLevel], update_first: bool, ops: Sequence[Layer]
) -> tuple[Tensor, Tensor, Tensor]:
    """`ops` are `lifting_split`, `instance_norm` and `time_linear`, or their references."""
    split, norm, linear = ops

    def layer(own: WaveletLevel) -> Layer:
        return lambda x: one_level(
            x,
            lambda x: split(x, own.predict, own.update, update_first=update_first),
            norm,
            lambda x: linear(x, *own.skip),
            lambda x: linear(x, *own.detail),
        )

    x, skips, details = analysed(x, [layer(level) for level in levels])
    return x, torch.cat(skips, dim=1), torch.cat(details, dim=1)


@accumulates_in_float32
def composed_synthesis(
    x: Tensor, skips: Tensor, details: Tensor, filters: Any, update_first: bool, merge: Layer
) -> Tensor:
    def layer(pair: tuple[Filter, Filter]) -> Layer:
        return lambda x, detail: merge(x, detail, *pair, update_first=update_first)

    sizes = [x.shape[1] * 2**level for level in reversed(range(len(filters)))]
    merges = [layer(pair) for pair in filters]
    return synthesised(x, skips.split(sizes, dim=1), details.split(sizes, dim=1), merges)


def wavelet_analysis(
    x: Tensor, levels: Sequence[WaveletLevel], *, update_first: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """See `tsfast.ops.wavelet_analysis`."""
    return composed_analysis(x, levels, update_first, (lifting_split, instance_norm, time_linear))


def wavelet_synthesis(
    approximation: Tensor,
    skips: Tensor,
    details: Tensor,
    filters: Sequence[tuple[Filter, Filter]],
    *,
    update_first: bool = False,
) -> Tensor:
    """See `tsfast.ops.wavelet_synthesis`."""
    return composed_synthesis(approximation, skips, details, filters, update_first, lifting_merge)
