"""A filter's value on a tile, and the moments that a normalised one needs.

A tile's row holds as many whole time steps as fit its lanes, so any channel count is coalesced and
one tile shape serves all.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import load
from tsfast.kernels._math import gelu, tanh

IDENTITY, TANH, GELU, NORMALISED, TWO_LAYER = (tl.constexpr(kind) for kind in range(5))
ROWS, LANES = tl.constexpr(16), tl.constexpr(64)


class Sizes(NamedTuple):
    length: Any
    channels: Any
    fold: Any  # The steps in a tile's row.
    lane_tiles: Any
    tiles: Any  # Of a sample.


class Step(NamedTuple):
    """A filter, its source, and the sign with which it is added."""

    source: Any
    kind: Any
    weight: Any
    bias: Any
    second_weight: Any
    second_bias: Any
    taps: Any
    sign: Any


class Tile(NamedTuple):
    sample: Any
    number: Any  # Among all samples' tiles.
    t: Any
    c: Any
    inside: Any
    lane: Any


@triton.jit
def tile_at(sizes: tl.tuple, sample: tl.tensor, index: tl.tensor) -> Tile:
    lane = (index % sizes.lane_tiles * LANES + tl.arange(0, LANES))[None, :]
    row = (index // sizes.lane_tiles * ROWS + tl.arange(0, ROWS))[:, None]
    t = row * sizes.fold + lane // sizes.channels
    inside = (t < sizes.length) & (lane < sizes.fold * sizes.channels)
    number = sample.to(tl.int64) * sizes.tiles + index
    return Tile(sample, number, t, lane % sizes.channels, inside, lane)


@triton.jit
def read(view: tl.tuple, tile: tl.tuple) -> tl.tensor:
    return load(view, tile.sample, tile.t, tile.c, tile.inside)


@triton.jit
def tapped(step: tl.tuple, sizes: tl.tuple, tile: tl.tuple, tap: tl.tensor) -> tl.tensor:
    """The source, reflected at its ends."""
    period, phase = tl.maximum(2 * (sizes.length - 1), 1), tl.abs(tile.t + tap - step.taps // 2)
    if step.taps // 2 >= sizes.length:  # Only then is anything reflected twice.
        phase %= period
    at = tl.minimum(phase, period - phase)
    return load(step.source, tile.sample, tl.minimum(at, sizes.length - 1), tile.c, tile.inside)


@triton.jit
def of_norm(parameter: tl.tensor, sizes: tl.tuple, tile: tl.tuple) -> tl.tensor:
    return tl.load(parameter + tile.c * sizes.length + tile.t, tile.inside, other=0.0)


@triton.jit
def filtered(step: tl.tuple, sizes: tl.tuple, tile: tl.tuple) -> tuple[tl.tensor, ...]:
    """The filter's value before any norm; its slope; and its two maps, after any tanh."""
    row = 2 * tile.c if step.kind == TWO_LAYER else tile.c
    first = tl.zeros([ROWS, LANES], tl.float32)
    second = first
    for tap in range(step.taps):
        v = tapped(step, sizes, tile, tap)
        first += v * tl.load(step.weight + row * step.taps + tap)
        if step.kind == TWO_LAYER:
            second += v * tl.load(step.weight + (row + 1) * step.taps + tap)
    if step.bias is not None:
        first += tl.load(step.bias + row)
        if step.kind == TWO_LAYER:
            second += tl.load(step.bias + row + 1)
    value, slope = first, tl.full([ROWS, LANES], 1.0, tl.float32)
    if step.kind == TANH:
        value = tanh(first)
        slope = 1 - value * value
    elif step.kind == TWO_LAYER:
        first, second, weights = tanh(first), tanh(second), step.second_weight + row
        value = first * tl.load(weights) + second * tl.load(weights + 1)
        value = tanh(value + tl.load(step.second_bias + tile.c))
        slope = 1 - value * value
    elif step.kind != IDENTITY:
        value, slope = gelu(first)
    return value, slope, first, second


@triton.jit
def keep_moments(
    step: tl.tuple, sizes: tl.tuple, tile: tl.tuple, grad: tl.tensor, moments: tl.tensor
) -> None:
    """A tile's count, mean and squared deviations. Backward, also sum(g) and sum(g * deviation)."""
    value = tl.where(tile.inside, filtered(step, sizes, tile)[0], 0.0)
    count, own = tl.sum(tile.inside.to(tl.float32)), moments + 5 * tile.number
    mean = tl.sum(value) / count
    deviation = tl.where(tile.inside, value - mean, 0.0)
    tl.store(own, count)
    tl.store(own + 1, mean)
    tl.store(own + 2, tl.sum(deviation * deviation))
    if grad is not None:
        g = grad * of_norm(step.second_weight, sizes, tile)
        tl.store(own + 3, tl.sum(g))
        tl.store(own + 4, tl.sum(g * deviation))


@triton.jit
def sample_moments(
    moments: tl.tensor, sizes: tl.tuple, sample: tl.tensor, BACKWARD: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """The mean and 1 / std. Backward, also the means of g and of g times the deviation."""
    total, own = sizes.length * sizes.channels, moments + 5 * sample.to(tl.int64) * sizes.tiles
    zeros = tl.zeros([32], tl.float32)
    sums, squares, grads, products = zeros, zeros, zeros, zeros
    for first in range(0, sizes.tiles, 32):
        i = first + tl.arange(0, 32)
        at, inside = own + 5 * i, i < sizes.tiles
        sums += tl.load(at, inside, other=0.0) * tl.load(at + 1, inside, other=0.0)
    mean = tl.sum(sums) / total
    for first in range(0, sizes.tiles, 32):
        i = first + tl.arange(0, 32)
        at, inside = own + 5 * i, i < sizes.tiles
        shift = tl.load(at + 1, inside, other=0.0) - mean
        squares += tl.load(at, inside, other=0.0) * shift * shift
        squares += tl.load(at + 2, inside, other=0.0)
        if BACKWARD:
            g = tl.load(at + 3, inside, other=0.0)
            grads += g
            products += tl.load(at + 4, inside, other=0.0) + g * shift
    scale = 1 / tl.sqrt(tl.sum(squares) / total + 1e-5)
    return mean, scale, tl.sum(grads) / total, tl.sum(products) / total
