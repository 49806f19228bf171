"""decompose: one launch each way, in which a program sums the windows of a tile of steps.

The windows of a tile share all but their ends. So a window's sum is a suffix of the tile at its
start, the shared core, and a prefix of the tile at its end. No sum is subtracted, so float32 will
do, and a NaN stays within the windows that hold it. Windows shorter than a tile are added directly.

The backward pass is the same with the window mirrored. The padding repeats the first and the last
step, so those two also collect a weighted sum of the gradients near their ends.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, address, load, rows_of, store, view
from tsfast.kernels._tape import kernel

from tsfast.declarations.decompose import Arguments, Outputs

_STEPS, _SERIES, _AT_ONCE = tl.constexpr(16), tl.constexpr(8), tl.constexpr(4)
_VALUES, _COUNTS, _GRADIENTS = (tl.constexpr(kind) for kind in range(3))


class Sources(NamedTuple):
    x: Any  # Backward, the seasonal part's gradient.
    grad_trend: Any
    mask: Any
    divisors: Any
    length: Any


@triton.jit
def _terms(
    sources: tl.tuple, series: tl.tuple, t: tl.tensor, wanted: tl.tensor, KIND: tl.constexpr
) -> tl.tensor:
    """What the windows add up, at steps that may lie in the padding."""
    sample, c, size, origin = series
    if KIND == _GRADIENTS:
        wanted &= (t >= 0) & (t < sources.length)
        terms = load(sources.grad_trend, sample, t, c, wanted)
        terms -= load(sources.x, sample, t, c, wanted)
        if sources.mask is None:
            terms /= size.to(tl.float32)
        else:
            terms /= tl.maximum(load(sources.divisors, sample, t, c, wanted), 1.0)
    else:
        t = tl.minimum(tl.maximum(t, 0), sources.length - 1)
        if sources.mask is not None:
            seen = load(sources.mask, sample, t, c, wanted)
        if KIND == _COUNTS:
            terms = seen
        else:
            terms = load(sources.x, sample, t, c, wanted) - origin
            terms = tl.where(wanted if sources.mask is None else seen > 0, terms, 0.0)
    return terms


@triton.jit
def _window_sums(
    sources: tl.tuple, series: tl.tuple, begin: tl.tensor, exists: tl.tensor, KIND: tl.constexpr
) -> tl.tensor:
    """Of the windows that start at `begin` and at the steps after it."""
    size, i = series[2], tl.arange(0, _STEPS)[:, None]
    is_long, total = exists & (size >= _STEPS), tl.zeros([_STEPS, _SERIES], tl.float32)
    for done in range(0, tl.max(tl.where(size < _STEPS, size, 0)).to(tl.int32), _AT_ONCE):
        for k in tl.static_range(_AT_ONCE):
            wanted = exists & ~is_long & (done + k < size)
            total += _terms(sources, series, begin + i + done + k, wanted, KIND)
    if tl.max(size) >= _STEPS:
        low, high, length = begin + _STEPS, begin + size, sources.length
        first, stop = tl.maximum(low, 0), tl.minimum(high, length)
        core = tl.zeros([_STEPS, _SERIES], tl.float32)
        for done in range(0, tl.max(tl.maximum(stop - first, 0)).to(tl.int32), _STEPS):
            t = first + done + i
            core += _terms(sources, series, t, is_long & (t < stop), KIND)
        total += tl.cumsum(_terms(sources, series, begin + i, is_long, KIND), 0, reverse=True)
        total += tl.cumsum(_terms(sources, series, high + i - 1, is_long & (i > 0), KIND), 0)
        if KIND != _GRADIENTS:
            before, after = tl.minimum(high, 0) - low, high - tl.maximum(low, length)
            copies = tl.where(i == 0, before, after)
            ends = _terms(sources, series, i * length, is_long & (i < 2) & (copies > 0), KIND)
            core += copies.to(tl.float32) * ends
        total += tl.sum(core, 0, keep_dims=True)
    return total


@triton.jit
def _padding_share(
    sources: tl.tuple, series: tl.tuple, reach: tl.tensor, exists: tl.tensor, LAST: tl.constexpr
) -> tl.tensor:
    """The step at a distance d from the end has `reach - d` copies of that end in its window."""
    total = tl.zeros([_STEPS, _SERIES], tl.float32)
    for done in range(0, tl.minimum(tl.max(reach), sources.length).to(tl.int32), _STEPS):
        distance = done + tl.arange(0, _STEPS)[:, None]
        t = sources.length - 1 - distance if LAST else distance
        terms = _terms(sources, series, t, exists & (distance < reach), _GRADIENTS)
        total += (reach - distance).to(tl.float32) * terms
    return tl.sum(total, 0, keep_dims=True)


@triton.jit
def _common_offset(x: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """The point of a tile's range that is nearest to 0. So no outlier can be it."""
    x = tl.where(x * 0 == 0, x, 0.0)
    least = tl.min(tl.where(inside, x, float("inf")), 0, keep_dims=True)
    most = tl.max(tl.where(inside, x, -float("inf")), 0, keep_dims=True)
    return tl.minimum(tl.maximum(least, 0.0), most)


@kernel
def _decompose(
    sources: tl.tuple,
    result: tl.tuple,
    trend: tl.tuple,
    window: tl.tensor,
    windows: tl.tuple,
    count: tl.tensor,
    channels: tl.tensor,
) -> None:
    """Without `trend`, this is the backward pass. `count` is of all samples' channels."""
    length, tiles = sources.length, tl.cdiv(count, _SERIES)
    index = tl.program_id(0) % tiles * _SERIES + tl.arange(0, _SERIES)[None, :]
    sample, c, exists = index // channels, index % channels, index < count
    first = tl.program_id(0) // tiles * _STEPS
    size = tl.zeros([1, _SERIES], tl.int32) + window
    if windows is not None:
        size = tl.maximum(tl.load(address(windows, sample, c, 0), exists, other=1), 1).to(
            size.dtype
        )
    t, origin = first + tl.arange(0, _STEPS)[:, None], 0.0
    inside = exists & (t < length)
    own = load(sources.x, sample, t, c, inside)
    if trend is not None and sources.mask is None:
        origin = _common_offset(own, inside)
    series = sample, c, size, origin
    if trend is not None:
        begin, divisor = first - size // 2, size.to(tl.float32)
        if sources.mask is not None:
            divisor = tl.maximum(_window_sums(sources, series, begin, exists, _COUNTS), 1.0)
            store(sources.divisors, sample, t, c, divisor, inside)
        average = origin + _window_sums(sources, series, begin, exists, _VALUES) / divisor
        store(trend, sample, t, c, average, inside)
        store(result, sample, t, c, own - average, inside)
    else:
        total = _window_sums(sources, series, first - (size - 1) // 2, exists, _GRADIENTS)
        if first == 0:
            share = _padding_share(sources, series, size // 2, exists, False)
            total += tl.where(t == 0, share, 0.0)
        if first + _STEPS >= length:
            share = _padding_share(sources, series, (size - 1) // 2, exists, True)
            total += tl.where(t == length - 1, share, 0.0)
        if sources.mask is not None:
            total = tl.where(load(sources.mask, sample, t, c, inside) > 0, total, 0.0)
        store(result, sample, t, c, own + total, inside)


def _run(
    args: Arguments, given: Sequence[Any], saved: Sequence[Tensor], result: Tensor, trend: Any
) -> None:
    """For `adaptive_decompose`, each channel of a sample may have its own window."""
    (batch, length, channels), windows = args.x.shape, args.windows
    if windows is not None:
        windows = windows.view(batch, -1, 1).expand(-1, channels, -1)
    tensors = *given, args.mask, saved[0] if saved else None
    _decompose(
        triton.cdiv(batch * channels, _SERIES.value) * triton.cdiv(length, _STEPS.value),
        sources=Sources(*map(rows_of, tensors), length),  # type: ignore[call-arg]
        result=rows_of(result),
        trend=rows_of(trend),
        window=args.window or 2**62,  # With `windows` it is their bound, and gives their type.
        windows=view(windows),
        count=common.in_vectors(batch * channels, channels),
        channels=common.in_vectors(channels, channels),
        num_warps=1,
    )


def saved_buffers(args: Arguments) -> list[Buffer]:
    """The number of observed points in each window."""
    return [] if args.mask is None else [(args.x.shape, torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _run(args, (args.x, None), saved, outputs.seasonal, outputs.trend)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    _run(args, incoming, saved, grads.x, None)
