"""instance_norm: a program takes some channels of one sample, and crosses time three times.

The first crossing finds a rough mean. The moments are compensated sums around that, so a large
offset costs no accuracy. A short series is one tile, which is loaded once. With y the normalised
value, g its gradient and n observed points,
    d x = (g - mean(g) - y mean(g y)) / std + (d mean + y d std) / n.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import load, rows_of, store
from tsfast.kernels._math import add_compensated
from tsfast.kernels._tape import decided, kernel

from tsfast.declarations.instance_norm import Arguments, Outputs

_SMALL = 2**18  # Up to so many values, more programs gain more than scattered accesses lose.


@triton.jit
def _observed(
    source: tl.tuple, mask: tl.tuple, place: tl.tuple, inside: tl.tensor, origin: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The values less the origin, or 0 where they are not observed; and where they are."""
    sample, t, c = place
    value = load(source, sample, t, c, inside) - origin
    if mask is not None:
        inside = load(mask, sample, t, c, inside) > 0
    return tl.where(inside, value, 0.0), inside


@triton.jit
def _added(running: tl.tuple, value: tl.tensor, WHOLE: tl.constexpr) -> tl.tuple:
    return (value, running[1]) if WHOLE else add_compensated(running, value)


@triton.jit
def _total(running: tl.tuple) -> tl.tensor:
    return tl.sum(running[0] - running[1], 0, keep_dims=True)


@kernel
def _normalise(
    x: tl.tuple,
    mask: tl.tuple,
    y: tl.tuple,
    mean: tl.tuple,
    std: tl.tuple,
    grad_x: tl.tuple,
    length: tl.tensor,
    channels: tl.tensor,
    eps: tl.tensor,
    STEPS: tl.constexpr,
    CHANNELS: tl.constexpr,
    WHOLE: tl.constexpr,
) -> None:
    """With `grad_x` this is the backward pass, and `y`, `mean` and `std` are incoming gradients."""
    tiles = tl.cdiv(channels, CHANNELS)
    sample, steps = tl.program_id(0) // tiles, tl.arange(0, STEPS)[:, None]
    c = tl.program_id(0) % tiles * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    zeros, exists = tl.zeros([STEPS, CHANNELS], tl.float32), c < channels
    if grad_x is not None:
        grad_mean, grad_std = load(mean, sample, 0, c, exists), load(std, sample, 0, c, exists)
    rough, counts = zeros, zeros.to(tl.int32)
    for first in range(0, STEPS if WHOLE else length, STEPS):
        t = first + steps
        value, seen = _observed(x, mask, (sample, t, c), (t < length) & exists, 0.0)
        rough += value
        counts += seen.to(tl.int32)
    count = tl.maximum(tl.sum(counts, 0, keep_dims=True), 1)
    origin, empty = tl.sum(rough, 0, keep_dims=True) / count, (zeros, zeros)
    sums, squares, grads, products = empty, empty, empty, empty
    for first in range(0, STEPS if WHOLE else length, STEPS):
        t = first + steps
        inside = (t < length) & exists
        shifted, _ = _observed(x, mask, (sample, t, c), inside, origin)
        sums, squares = _added(sums, shifted, WHOLE), _added(squares, shifted * shifted, WHOLE)
        if grad_x is not None:
            g, _ = _observed(y, mask, (sample, t, c), inside, 0.0)
            grads, products = _added(grads, g, WHOLE), _added(products, g * shifted, WHOLE)
    offset = _total(sums) / count
    variance = _total(squares) / count - offset * offset
    deviation = tl.sqrt(tl.where(variance < 0, 0.0, variance) + eps)
    if grad_x is not None:
        grad_sum = _total(grads)
        along = (_total(products) - grad_sum * offset) / deviation
        slope = (grad_std - along / deviation) / count
        constant, mean_grad = grad_mean / count, grad_sum / count
    for first in range(0, STEPS if WHOLE else length, STEPS):
        t = first + steps
        inside = (t < length) & exists
        value, seen = _observed(x, mask, (sample, t, c), inside, origin)
        value = tl.where(seen, value - offset, 0.0) / deviation
        if grad_x is None:
            store(y, sample, t, c, value, inside)
        else:
            total = (load(y, sample, t, c, inside) - mean_grad) / deviation
            total += constant + value * slope
            store(grad_x, sample, t, c, tl.where(seen, total, 0.0), inside)
    if grad_x is None:
        store(mean, sample, 0, c, origin + offset, exists)
        store(std, sample, 0, c, deviation, exists)


def _run(args: Arguments, results: Sequence[Any], grad_x: Tensor | None) -> None:
    batch, length, channels = args.x.shape
    width, (y, mean, std) = common.block(channels, 4, 32), map(rows_of, results)
    steps, warps = 1024 // width, 4
    if is_whole := decided(length <= 1024 and args.x.numel() <= _SMALL):
        steps, width = common.block(length, 32, 1024), 1
        warps = max(steps // 128, 1)
    _normalise(
        batch * triton.cdiv(channels, width),
        x=rows_of(args.x),
        mask=rows_of(args.mask),
        y=y,
        mean=mean,
        std=std,
        grad_x=rows_of(grad_x),
        length=length,
        channels=common.in_vectors(channels, channels),
        eps=args.eps,
        STEPS=steps,
        CHANNELS=width,
        WHOLE=is_whole,
        num_warps=warps,
    )


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _run(args, outputs, None)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    _run(args, incoming, grads.x)
