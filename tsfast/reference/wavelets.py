"""AdaWaveNet's wavelet analysis and synthesis in plain PyTorch.

The composed functions take `tsfast.ops` or `tsfast.reference` as the source of their parts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsfast import reference
from tsfast.declarations._layers import Affine
from tsfast.reference._precision import accumulates_in_float32
from tsfast.reference.lifting import Filter

__all__ = ["wavelet_analysis", "wavelet_synthesis"]


class WaveletLevel(NamedTuple):
    """A level's filters, and the maps over time of its approximation and of its detail."""

    predict: Filter
    update: Filter
    skip: Affine
    detail: Affine


@accumulates_in_float32
def composed_analysis(
    x: Tensor, levels: Sequence[WaveletLevel], update_first: bool, ops: Any
) -> tuple[Tensor, Tensor, Tensor]:
    skips, details = [], []
    for level in levels:
        halves = ops.lifting_split(x, level.predict, level.update, update_first=update_first)
        x, detail = (ops.instance_norm(half)[0] for half in halves)
        skips.append(ops.time_linear(x, *level.skip))
        details.append(ops.time_linear(detail, *level.detail))
    return x, torch.cat(skips, dim=1), torch.cat(details, dim=1)


@accumulates_in_float32
def composed_synthesis(
    approximation: Tensor,
    skips: Tensor,
    details: Tensor,
    filters: Sequence[tuple[Filter, Filter]],
    update_first: bool,
    ops: Any,
) -> Tensor:
    sizes = [approximation.shape[1] * 2**level for level in reversed(range(len(filters)))]
    levels = zip(skips.split(sizes, dim=1), details.split(sizes, dim=1), filters, strict=True)
    for skip, detail, pair in reversed(list(levels)):
        approximation = ops.lifting_merge(
            approximation + skip, detail, *pair, update_first=update_first
        )
    return approximation


def wavelet_analysis(
    x: Tensor, levels: Sequence[WaveletLevel], *, update_first: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """See `tsfast.ops.wavelet_analysis`."""
    return composed_analysis(x, levels, update_first, reference)


def wavelet_synthesis(
    approximation: Tensor,
    skips: Tensor,
    details: Tensor,
    filters: Sequence[tuple[Filter, Filter]],
    *,
    update_first: bool = False,
) -> Tensor:
    """See `tsfast.ops.wavelet_synthesis`."""
    return composed_synthesis(approximation, skips, details, filters, update_first, reference)
