"""instance_norm: a program takes some channels of one sample, and crosses time three times.

The first crossing finds a rough mean. The moments are compensated sums around that, so a large
offset costs no accuracy. With y the normalised value, g its gradient and n observed points,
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
from tsfast.kernels._tape import kernel

from tsfast.declarations.instance_norm import Arguments, Outputs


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
) -> None:
    """With `grad_x` this is the backward pass, and `y`, `mean` and `std` are incoming gradients."""
    tiles = tl.cdiv(channels, CHANNELS)
    sample, steps = tl.program_id(0) // tiles, tl.arange(0, STEPS)[:, None]
    c = tl.program_id(0) % tiles * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    zeros, exists = tl.zeros([STEPS, CHANNELS], tl.float32), c < channels
    rough, counts = zeros, zeros.to(tl.int32)
    for first in range(0, length, STEPS):
        t = first + steps
        value, seen = _observed(x, mask, (sample, t, c), (t < length) & exists, 0.0)
        rough += value
        counts += seen.to(tl.int32)
    count = tl.maximum(tl.sum(counts, 0, keep_dims=True), 1)
    origin, empty = tl.sum(rough, 0, keep_dims=True) / count, (zeros, zeros)
    sums, squares, grads, products = empty, empty, empty, empty
    for first in range(0, length, STEPS):
        t = first + steps
        inside = (t < length) & exists
        shifted, _ = _observed(x, mask, (sample, t, c), inside, origin)
        sums, squares = add_compensated(sums, shifted), add_compensated(squares, shifted * shifted)
        if grad_x is not None:
            g, _ = _observed(y, mask, (sample, t, c), inside, 0.0)
            grads, products = add_compensated(grads, g), add_compensated(products, g * shifted)
    offset = _total(sums) / count
    variance = _total(squares) / count - offset * offset
    deviation = tl.sqrt(tl.where(variance < 0, 0.0, variance) + eps)
    if grad_x is None:
        store(mean, sample, 0, c, origin + offset, exists)
        store(std, sample, 0, c, deviation, exists)
    else:
        grad_sum = _total(grads)
        along = (_total(products) - grad_sum * offset) / deviation
        slope = (load(std, sample, 0, c, exists) - along / deviation) / count
        constant, mean_grad = load(mean, sample, 0, c, exists) / count, grad_sum / count
    for first in range(0, length, STEPS):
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


def _run(args: Arguments, results: Sequence[Any], grad_x: Tensor | None) -> None:
    batch, length, channels = args.x.shape
    width, (y, mean, std) = common.block(channels, 4, 32), map(rows_of, results)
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
        STEPS=1024 // width,
        CHANNELS=width,
    )


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _run(args, outputs, None)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    _run(args, incoming, grads.x)
