"""decompose: running sums in float64, then their differences. The cost ignores the window.

The backward pass is the same with the window mirrored. The padding repeats the first and the last
step, so those two also collect a weighted sum of the gradients near their ends.

A value that is not finite would spoil every later sum, so it is counted instead of added. One int64
runs both counts: such values in its high half, and observed points in its low half.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, address, kernel, load, store, view

from tsfast.declarations.decompose import Arguments, Outputs

_BLOCK = 512


@triton.jit
def _window_of(window: tl.tensor, windows: tl.tensor, sample: tl.tensor) -> tl.tensor:
    size = tl.cast(window, tl.int64)
    if windows is not None:
        size = tl.maximum(tl.load(windows + sample), 1)
    return size


@kernel
def _accumulate(
    source: tl.tuple,
    grad_seasonal: tl.tuple,
    mask: tl.tuple,
    divisors: tl.tuple,
    sums: tl.tuple,
    counts: tl.tuple,
    window: tl.tensor,
    windows: tl.tensor,
    length: tl.tensor,
    channels: tl.tensor,
    STEPS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """Row t gets the total of steps 0 to t. The two rows after the last get the padding's share."""
    tiles = tl.cdiv(channels, CHANNELS)
    sample, steps = tl.program_id(0) // tiles, tl.arange(0, STEPS)[:, None]
    c = tl.program_id(0) % tiles * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    size = _window_of(window, windows, sample)
    total, count = tl.zeros([1, CHANNELS], tl.float64), tl.zeros([1, CHANNELS], tl.int64)
    head, tail, head_count, tail_count = total, total, count, count
    for first in range(0, length, STEPS):
        t = first + steps
        inside = (t < length) & (c < channels)
        seen = inside
        if grad_seasonal is None and mask is not None:
            seen = load(mask, sample, t, c, inside) > 0
        value = load(source, sample, t, c, seen).to(tl.float64)
        if grad_seasonal is not None:
            value -= load(grad_seasonal, sample, t, c, inside)
            if mask is None:
                value /= size.to(tl.float64)
            else:
                value /= tl.maximum(load(divisors, sample, t, c, inside), 1.0)
        finite = value * 0 == 0
        value = tl.where(finite, value, 0.0)
        marks = seen.to(tl.int64) + ((~finite).to(tl.int64) << 32)
        tl.store(address(sums, sample, t, c), total + tl.cumsum(value, 0), inside)
        tl.store(address(counts, sample, t, c), count + tl.cumsum(marks, 0), inside)
        total += tl.sum(value, 0, keep_dims=True)
        count += tl.sum(marks, 0, keep_dims=True)
        if grad_seasonal is not None:
            head += tl.sum(value * tl.maximum(size // 2 - t, 0), 0, keep_dims=True)
            tail += tl.sum(
                value * tl.maximum(t + (size - 1) // 2 - length + 1, 0), 0, keep_dims=True
            )
        else:
            head += tl.sum(tl.where(t == 0, value, 0.0), 0, keep_dims=True)
            tail += tl.sum(tl.where(t == length - 1, value, 0.0), 0, keep_dims=True)
            head_count += tl.sum(tl.where(t == 0, marks, 0), 0, keep_dims=True)
            tail_count += tl.sum(tl.where(t == length - 1, marks, 0), 0, keep_dims=True)
    tl.store(address(sums, sample, length, c), head, c < channels)
    tl.store(address(sums, sample, length + 1, c), tail, c < channels)
    tl.store(address(counts, sample, length, c), head_count, c < channels)
    tl.store(address(counts, sample, length + 1, c), tail_count, c < channels)


@triton.jit
def _total(
    running: tl.tuple,
    sample: tl.tensor,
    c: tl.tensor,
    begin: tl.tensor,
    last: tl.tensor,
    heads: tl.tensor,
    tails: tl.tensor,
    length: tl.tensor,
    inside: tl.tensor,
) -> tl.tensor:
    """Of steps `begin` to `last`, plus multiples of the two rows for the padding."""
    total = tl.load(address(running, sample, tl.minimum(last, length - 1), c), inside, other=0)
    total -= tl.load(address(running, sample, begin - 1, c), inside & (begin > 0), other=0)
    total += heads * tl.load(address(running, sample, length, c), inside & (heads > 0), other=0)
    return total + tails * tl.load(
        address(running, sample, length + 1, c), inside & (tails > 0), other=0
    )


@kernel
def _differences(
    direct: tl.tuple,
    result: tl.tuple,
    trend: tl.tuple,
    mask: tl.tuple,
    divisors: tl.tuple,
    sums: tl.tuple,
    counts: tl.tuple,
    window: tl.tensor,
    windows: tl.tensor,
    length: tl.tensor,
    channels: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Forward, from x to the seasonal part and `trend`. Backward, between their gradients."""
    tiles = tl.cdiv(length * channels, BLOCK)
    sample, i = tl.program_id(0) // tiles, tl.program_id(0) % tiles * BLOCK + tl.arange(0, BLOCK)
    t, c, inside = i // channels, i % channels, i < length * channels
    size = _window_of(window, windows, sample)
    if trend is not None:
        begin, last = t - size // 2, t + (size - 1) // 2
        heads, tails = tl.maximum(-begin, 0), tl.maximum(last - length + 1, 0)
    else:
        begin, last = t - (size - 1) // 2, t + size // 2
        heads, tails = (t == 0).to(tl.int64), (t == length - 1).to(tl.int64)
    total = _total(sums, sample, c, begin, last, heads, tails, length, inside)
    count = _total(counts, sample, c, begin, last, heads, tails, length, inside)
    total = tl.where(count >> 32 == 0, total, float("nan"))
    value = load(direct, sample, t, c, inside)
    if trend is not None:
        divisor = tl.maximum(count.to(tl.int32), 1)
        average = (total / divisor).to(tl.float32)
        store(trend, sample, t, c, average, inside)
        store(result, sample, t, c, value - average, inside)
        store(divisors, sample, t, c, divisor, inside)
    else:
        if mask is not None:
            total = tl.where(load(mask, sample, t, c, inside) > 0, total, 0.0)
        store(result, sample, t, c, value + total, inside)


def _run(
    args: Arguments,
    saved: Sequence[Tensor],
    sources: tuple[Any, Any],
    results: tuple[Tensor, Any, Any],
) -> None:
    x, mask, windows, window = args
    batch, length, channels = x.shape
    running = [
        view(common.floats(x, batch, length + 2, channels, dtype=dtype))
        for dtype in (torch.float64, torch.int64)
    ]
    shared = (
        view(mask),
        view(saved[0] if saved else None),
        *running,
        window,
        windows,
        length,
        channels,
    )
    width = common.block(channels, 4, 32)
    programs = batch * triton.cdiv(channels, width)
    common.launch(
        _accumulate, programs, *map(view, sources), *shared, STEPS=512 // width, CHANNELS=width
    )
    programs = batch * triton.cdiv(length * channels, _BLOCK)
    common.launch(_differences, programs, *map(view, results), *shared, BLOCK=_BLOCK)


def saved_buffers(args: Arguments) -> list[Buffer]:
    """The number of observed points in each window."""
    return [] if args.mask is None else [(args.x.shape, torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _run(args, saved, (args.x, None), (args.x, outputs.seasonal, outputs.trend))


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    seasonal, trend = (common.or_zeros(grad, args.x) for grad in incoming)
    _run(args, saved, (trend, seasonal), (seasonal, grads.x, None))
