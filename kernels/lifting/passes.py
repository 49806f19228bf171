"""The two kernels. Each takes a tile through both steps of a level."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._tape import kernel
from tsfast.kernels.lifting import filters, tiles
from tsfast.kernels.lifting.filters import NORMALISED, of_norm
from tsfast.kernels.lifting.tiles import is_past, read, write


class Shares(NamedTuple):
    """What a step leaves to be summed into its weights' gradients."""

    maps: Any  # [terms, maps, taps + 1]
    second_layer: Any  # [terms, channels, 3]
    norm_weight: Any  # Each sample's.
    norm_bias: Any


@kernel
def forward(
    first: tl.tuple,
    second: tl.tuple,
    halves: tl.tuple,
    results: tl.tuple,
    middle: tl.tuple,
    statistics: tl.tensor,
    exchange: tl.tuple,
    sizes: tl.tuple,
) -> None:
    tile = tiles.own_tile(sizes)
    a, b = read(halves[0], tile), read(halves[1], tile)
    a += _lift(first, sizes, tile, b, statistics, exchange, 0)
    if is_past(exchange, 0):
        b += _lift(second, sizes, tile, a, statistics, exchange, 1)
        if is_past(exchange, 1):
            write(results[0], tile, a)
            write(results[1], tile, b)
            write(middle, tile, a)


@triton.jit
def _lift(
    step: tl.tuple,
    sizes: tl.tuple,
    tile: tl.tuple,
    source: tl.tensor,
    statistics: tl.tensor,
    exchange: tl.tuple,
    STEP: tl.constexpr,
) -> tl.tensor:
    if step.kind == NORMALISED:
        gain, shift = (
            of_norm(step.second_weight, sizes, tile),
            of_norm(step.second_bias, sizes, tile),
        )
    value = filters.filtered(step, sizes, tile, source)[0]
    if step.kind == NORMALISED:
        mean, scale = tiles.moments(sizes, tile, value, exchange, STEP)
        value = (value - mean) * scale * gain + shift
        if statistics is not None:
            is_first = (tile.begin == -sizes.overlap) & (tile.first_channel == 0)
            at = statistics + 4 * tile.sample.to(tl.int64) + 2 * STEP
            tl.store(at, mean, is_first)
            tl.store(at + 1, scale, is_first)
    return step.sign * value


@kernel
def backward(
    first: tl.tuple,
    second: tl.tuple,
    sources: tl.tuple,
    incoming: tl.tuple,
    grads: tl.tuple,
    shares: tl.tuple,
    statistics: tl.tensor,
    exchange: tl.tuple,
    sizes: tl.tuple,
) -> None:
    """It computes the filters again. The `exchange` counts the steps from the last."""
    tile = tiles.own_tile(sizes)
    b, a = read(sources[0], tile), read(sources[1], tile)
    grad_a, grad_b = read(incoming[0], tile), read(incoming[1], tile)
    at = statistics + 4 * tile.sample.to(tl.int64)
    g, values = _to_filter(second, sizes, tile, (a, grad_b, at + 2), shares[1], exchange, 0)
    if is_past(exchange, 0):
        maps = filters.maps_backward(second, sizes, tile, values, g, shares[1])
        grad_a += filters.source_backward(second, sizes, tile, maps)
        g, values = _to_filter(first, sizes, tile, (b, grad_a, at), shares[0], exchange, 1)
        if is_past(exchange, 1):
            maps = filters.maps_backward(first, sizes, tile, values, g, shares[0])
            write(grads[0], tile, grad_a)
            if grads[1] is not None:
                write(grads[1], tile, grad_b + filters.source_backward(first, sizes, tile, maps))


@triton.jit
def _to_filter(
    step: tl.tuple,
    sizes: tl.tuple,
    tile: tl.tuple,
    given: tl.tuple,
    shares: tl.tuple,
    exchange: tl.tuple,
    STEP: tl.constexpr,
) -> tuple[tl.tensor, tl.tuple]:
    """The gradient before the filter's last activation, and its source and maps."""
    source, g, statistics = given
    if step.kind == NORMALISED:
        mean, scale = tl.load(statistics), tl.load(statistics + 1)
        gain = of_norm(step.second_weight, sizes, tile)
    value, slope, first, second = filters.filtered(step, sizes, tile, source)
    g *= step.sign
    if step.kind == NORMALISED:
        value = (value - mean) * scale
        write(shares.norm_weight, tile, g * value)
        write(shares.norm_bias, tile, g)
        g *= gain
        mean_grad, along = tiles.means(sizes, tile, (g, g * value), exchange, STEP)
        g = (g - (mean_grad + value * along)) * scale
    return g * slope, (source, first, second)
