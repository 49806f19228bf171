"""A filter on a tile, forward and backward. It takes eight taps at a time."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import divided, store
from tsfast.kernels._math import gelu, tanh
from tsfast.kernels.lifting.tiles import rows

IDENTITY, TANH, GELU, NORMALISED, TWO_LAYER = (tl.constexpr(kind) for kind in range(5))
_TAPS = tl.constexpr(8)


class Step(NamedTuple):
    """A filter, and the sign with which it is added."""

    kind: Any
    taps: Any
    weight: Any
    bias: Any
    second_weight: Any
    second_bias: Any
    sign: Any


@triton.jit
def of_norm(parameter: tl.tensor, sizes: tl.tuple, tile: tl.tuple) -> tl.tensor:
    return tl.load(parameter + tile.c.to(tl.int64) * sizes.length + tile.t, tile.used, other=0.0)


@triton.jit
def _of_map(parameter: tl.tensor, step: tl.tuple, tile: tl.tuple, MAP: tl.constexpr) -> tl.tensor:
    row = 2 * tile.c + MAP if step.kind == TWO_LAYER else tile.c
    return tl.load(parameter + row, tile.used, other=0.0)


@triton.jit
def _weighted(
    step: tl.tuple, tile: tl.tuple, tap: tl.tensor, values: tl.tensor, MAP: tl.constexpr
) -> tl.tensor:
    row, is_tap = 2 * tile.c + MAP if step.kind == TWO_LAYER else tile.c, tap < step.taps
    # Without the minimum, the compiler would spread adjacent taps over threads.
    pointers = step.weight + row * step.taps + tl.minimum(tap, step.taps - 1)
    weights = tl.load(pointers, tile.used & is_tap, other=0.0)
    return tl.sum(tl.where(is_tap, values, 0.0) * weights, 0)


@triton.jit
def _window(
    step: tl.tuple, sizes: tl.tuple, tile: tl.tuple, source: tl.tensor, tap: tl.tensor
) -> tl.tensor:
    first = tl.minimum(tl.maximum(tile.t - tile.begin - step.taps // 2, 0), sizes.steps - step.taps)
    return rows(sizes, source, first + tl.minimum(tap, step.taps - 1))


@triton.jit
def filtered(
    step: tl.tuple, sizes: tl.tuple, tile: tl.tuple, source: tl.tensor
) -> tuple[tl.tensor, ...]:
    """The filter's value before any norm; its slope; and its two maps, after any tanh."""
    first, second = tl.zeros_like(source), tl.zeros_like(source)
    if step.bias is not None:
        first = _of_map(step.bias, step, tile, 0)
    if step.kind == TWO_LAYER:
        second, bias = (
            _of_map(step.bias, step, tile, 1),
            tl.load(step.second_bias + tile.c, tile.used),
        )
        mixing = (
            _of_map(step.second_weight, step, tile, 0),
            _of_map(step.second_weight, step, tile, 1),
        )
    for done in range(0, step.taps, _TAPS):
        tap = done + tl.arange(0, _TAPS)[:, None]
        window = _window(step, sizes, tile, source, tap)
        first += _weighted(step, tile, tap, window, 0)
        if step.kind == TWO_LAYER:
            second += _weighted(step, tile, tap, window, 1)
    value, slope = first, tl.full(source.shape, 1.0, tl.float32)
    if step.kind == TANH:
        value = tanh(first)
        slope = 1 - value * value
    elif step.kind == TWO_LAYER:
        first, second = tanh(first), tanh(second)
        value = tanh(first * mixing[0] + second * mixing[1] + bias)
        slope = 1 - value * value
    elif step.kind != IDENTITY:
        value, slope = gelu(first)
    return value, slope, first, second


@triton.jit
def _share(
    partials: tl.tuple, sizes: tl.tuple, tile: tl.tuple, where: tl.tuple, terms: tl.tensor
) -> None:
    """Each row of `terms`, summed over the tile's own steps, fills a slot of one of the maps."""
    which, maps, slot, slots = where
    terms = tl.reshape(tl.where(tile.is_own, terms, 0.0), [slot.shape[0], sizes.steps, sizes.width])
    c = tile.first_channel + tl.arange(0, sizes.width)[None, :]
    inside = (slot < slots) & (c < sizes.channels)
    store(partials, tile.term, c * maps + which, slot, tl.sum(terms, 1), inside)


@triton.jit
def maps_backward(
    step: tl.tuple,
    sizes: tl.tuple,
    tile: tl.tuple,
    values: tl.tuple,
    g: tl.tensor,
    shares: tl.tuple,
) -> tuple[tl.tensor, tl.tensor]:
    """The gradients of the two maps, from that of the filter before its last activation."""
    MAPS: tl.constexpr = 2 if step.kind == TWO_LAYER else 1
    source, first, second = values
    grads = g, g
    if step.kind == TWO_LAYER:
        grads = (
            g * _of_map(step.second_weight, step, tile, 0) * (1 - first * first),
            g * _of_map(step.second_weight, step, tile, 1) * (1 - second * second),
        )
    if shares.second_layer is not None:
        slot = tl.arange(0, 4)[:, None]
        inputs = tl.where(slot == 0, first, tl.where(slot == 1, second, 1.0))
        _share(shares.second_layer, sizes, tile, (0, 1, slot, 3), inputs * g)
    if shares.maps is not None:
        for done in range(0, step.taps + 1, _TAPS):  # The bias is one more tap, on ones.
            tap = done + tl.arange(0, _TAPS)[:, None]
            window = tl.where(tap < step.taps, _window(step, sizes, tile, source, tap), 1.0)
            for which in tl.static_range(MAPS):
                where = which, MAPS, tap, step.taps + 1
                _share(shares.maps, sizes, tile, where, window * grads[which])
    return tl.where(tile.is_real, grads[0], 0.0), tl.where(tile.is_real, grads[1], 0.0)


@triton.jit
def source_backward(step: tl.tuple, sizes: tl.tuple, tile: tl.tuple, grads: tl.tuple) -> tl.tensor:
    """The transposed convolution, summed over every padded position that reflects onto a step."""
    LEFT: tl.constexpr = step.taps // 2
    padded, own_row = tl.zeros_like(grads[0]), tl.arange(0, grads[0].numel) // sizes.width
    for done in range(0, step.taps, _TAPS):
        tap = done + tl.arange(0, _TAPS)[:, None]
        row = (own_row + LEFT - tap) & (sizes.steps - 1)
        padded += _weighted(step, tile, tap, rows(sizes, grads[0], row), 0)
        if step.kind == TWO_LAYER:
            padded += _weighted(step, tile, tap, rows(sizes, grads[1], row), 1)
    last, period, total = sizes.length - 1, sizes.period.value, tl.zeros_like(padded)
    is_mirror = tl.arange(0, 2)[:, None] == 1
    counts = ~is_mirror | ((tile.t > 0) & (tile.t < last))
    turns, _ = divided(tl.cast(last + LEFT, tl.int32), sizes.period)
    for turn in range(-turns, turns + 2):
        position = turn * period + tl.where(is_mirror, -tile.t, tile.t)
        reached = counts & (position >= -LEFT) & (position < last + step.taps - LEFT)
        values = rows(sizes, padded, (position - tile.begin) & (sizes.steps - 1))
        total += tl.sum(tl.where(reached, values, 0.0), 0)
    return total
