"""The two kernels. A sample is the unit of Note [Phases]."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import is_due, load, store
from tsfast.kernels._tape import kernel
from tsfast.kernels.lifting import filters
from tsfast.kernels.lifting.filters import NORMALISED, TWO_LAYER, of_norm, read, tile_at


class Lift(NamedTuple):
    """`result` and `copy` get `base` plus what a `Step` gives."""

    base: Any
    result: Any
    copy: Any


class Gradients(NamedTuple):
    """What a step's backward pass reads and leaves, besides its `Lift`."""

    incoming: Any
    first_map: Any
    second_map: Any
    partials: Any  # [terms, channels, slots]: the maps' taps, their biases, the second layer's.
    norm_weight: Any  # Each sample's share.
    norm_bias: Any


@triton.jit
def _write(view: tl.tuple, tile: tl.tuple, value: tl.tensor) -> None:
    store(view, tile.sample, tile.t, tile.c, value, tile.inside)


@kernel
def forward(
    first: tl.tuple,
    second: tl.tuple,
    lifts: tl.tuple,
    moments: tl.tensor,
    sizes: tl.tuple,
    phases: tl.tuple,
) -> None:
    """Each step has two phases: its moments, if it is normalised, and the lift."""
    sample, part = tl.program_id(0) // phases.sharers, tl.program_id(0) % phases.sharers
    _lift(first, lifts[0], moments, sizes, phases, sample, part, 0)
    _lift(second, lifts[1], moments, sizes, phases, sample, part, 2)


@triton.jit
def _lift(
    step: tl.tuple,
    lift: tl.tuple,
    moments: tl.tensor,
    sizes: tl.tuple,
    phases: tl.tuple,
    sample: tl.tensor,
    part: tl.tensor,
    PHASE: tl.constexpr,
) -> None:
    if step.kind == NORMALISED:
        if is_due(phases, PHASE):
            for index in range(part, sizes.tiles, phases.sharers):
                filters.keep_moments(step, sizes, tile_at(sizes, sample, index), None, moments)
            tl.debug_barrier()
    if is_due(phases, PHASE + 1):
        if step.kind == NORMALISED:
            statistics = filters.sample_moments(moments, sizes, sample, False)
        for index in range(part, sizes.tiles, phases.sharers):
            tile = tile_at(sizes, sample, index)
            value = filters.filtered(step, sizes, tile)[0]
            if step.kind == NORMALISED:
                value = (value - statistics[0]) * statistics[1]
                value *= of_norm(step.second_weight, sizes, tile)
                value += of_norm(step.second_bias, sizes, tile)
            value = read(lift.base, tile) + step.sign * value
            _write(lift.result, tile, value)
            _write(lift.copy, tile, value)
        tl.debug_barrier()


@kernel
def backward(
    first: tl.tuple,
    second: tl.tuple,
    lifts: tl.tuple,
    gradients: tl.tuple,
    moments: tl.tensor,
    sizes: tl.tuple,
    phases: tl.tuple,
) -> None:
    """Each step has three phases: its moments, its maps' gradients, and its source's."""
    sample, part = tl.program_id(0) // phases.sharers, tl.program_id(0) % phases.sharers
    _unlift(first, lifts[0], gradients[0], moments, sizes, phases, sample, part, 0)
    _unlift(second, lifts[1], gradients[1], moments, sizes, phases, sample, part, 3)


@triton.jit
def _unlift(
    step: tl.tuple,
    lift: tl.tuple,
    grads: tl.tuple,
    moments: tl.tensor,
    sizes: tl.tuple,
    phases: tl.tuple,
    sample: tl.tensor,
    part: tl.tensor,
    PHASE: tl.constexpr,
) -> None:
    if step.kind == NORMALISED:
        if is_due(phases, PHASE):
            for index in range(part, sizes.tiles, phases.sharers):
                tile = tile_at(sizes, sample, index)
                g = step.sign * read(grads.incoming, tile)
                filters.keep_moments(step, sizes, tile, g, moments)
            tl.debug_barrier()
    if is_due(phases, PHASE + 1):
        statistics = 0.0, 0.0, 0.0, 0.0
        if step.kind == NORMALISED:
            statistics = filters.sample_moments(moments, sizes, sample, True)
        for index in range(part, sizes.tiles, phases.sharers):
            _maps_backward(step, grads, statistics, sizes, tile_at(sizes, sample, index))
        tl.debug_barrier()
    if lift.result is not None or lift.copy is not None:
        if is_due(phases, PHASE + 2):
            for index in range(part, sizes.tiles, phases.sharers):
                _source_backward(step, lift, grads, sizes, tile_at(sizes, sample, index))
            tl.debug_barrier()


@triton.jit
def _share(
    partials: tl.tuple, sizes: tl.tuple, tile: tl.tuple, slot: tl.tensor, values: tl.tensor
) -> None:
    fold = tile.lane // sizes.channels
    term, total = tile.number // sizes.lane_tiles * sizes.fold + fold, tl.sum(values, 0)[None, :]
    store(partials, term, tile.c, slot, total, fold < sizes.fold)


@triton.jit
def _maps_backward(
    step: tl.tuple, grads: tl.tuple, statistics: tl.tuple, sizes: tl.tuple, tile: tl.tuple
) -> None:
    """It computes the filter again."""
    value, slope, first, second = filters.filtered(step, sizes, tile)
    g, taps = step.sign * read(grads.incoming, tile), step.taps
    if step.kind == NORMALISED:
        mean, scale, mean_grad, along = statistics
        value = (value - mean) * scale
        _write(grads.norm_weight, tile, g * value)
        _write(grads.norm_bias, tile, g)
        g *= of_norm(step.second_weight, sizes, tile)
        g = (g - (mean_grad + value * along * scale)) * scale
    g = tl.where(tile.inside, g * slope, 0.0)
    if step.kind == TWO_LAYER:
        _share(grads.partials, sizes, tile, 2 * taps + 2, g * first)
        _share(grads.partials, sizes, tile, 2 * taps + 3, g * second)
        _share(grads.partials, sizes, tile, 2 * taps + 4, g)
        second = g * tl.load(step.second_weight + 2 * tile.c + 1) * (1 - second * second)
        g *= tl.load(step.second_weight + 2 * tile.c) * (1 - first * first)
        _write(grads.second_map, tile, second)
        _share(grads.partials, sizes, tile, 2 * taps + 1, second)
    _write(grads.first_map, tile, g)
    if grads.partials is not None:
        _share(grads.partials, sizes, tile, 2 * taps if step.kind == TWO_LAYER else taps, g)
        for tap in range(taps):
            v = filters.tapped(step, sizes, tile, tap)
            _share(grads.partials, sizes, tile, tap, g * v)
            if step.kind == TWO_LAYER:
                _share(grads.partials, sizes, tile, taps + tap, second * v)


@triton.jit
def _source_backward(
    step: tl.tuple, lift: tl.tuple, grads: tl.tuple, sizes: tl.tuple, tile: tl.tuple
) -> None:
    """The transposed convolution, summed over every padded position that reflects onto a step."""
    length, taps, left = sizes.length, step.taps, step.taps // 2
    span, total = tl.maximum(length - 1, 1), read(lift.base, tile)
    weights = step.weight + (tile.c if grads.second_map is None else 2 * tile.c) * taps
    # Stretch k of the padded axis covers [k span, (k + 1) span), and runs backwards if k is odd.
    for k in range(-((left + span - 1) // span), left // span + 2):
        backwards = ((k & 1) == 1) & (length > 1)
        position = k * span + tl.where(backwards, span - tile.t, tile.t)
        here = tile.inside & (position < (k + 1) * span)
        here &= (position >= -left) & (position < length + left)
        if tl.max(here.to(tl.int32)) > 0:
            for tap in range(taps):
                at = position + left - tap
                reached = here & (at >= 0) & (at < length)
                g = load(grads.first_map, tile.sample, at, tile.c, reached)
                total += g * tl.load(weights + tap)
                if grads.second_map is not None:
                    g = load(grads.second_map, tile.sample, at, tile.c, reached)
                    total += g * tl.load(weights + taps + tap)
    _write(lift.result, tile, total)
    _write(lift.copy, tile, total)
