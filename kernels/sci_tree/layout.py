"""Where the tree's activations lie, and which branch serves which of them.

Every sample keeps its own time step t throughout. At level l, the low l bits of t name its block,
bit l says whether it is in the odd half, and the higher bits are its place in that half. So one
launch serves all blocks of a level, and nothing is ever split or interleaved.

A level has two stages. In each, every half is updated from one branch, of the other half or,
without coupling, of itself. Time is padded to a multiple of 2**levels. A block of odd length has a
phantom last step, at or beyond the true length, which starts as a copy of the step before it.

A buffer is `[channel][half][sample][place]`, with extra places for a convolution's margin. A tile
lies in one half and runs across samples, so it has one set of weights and is a matrix product. A
narrow tree's hidden units come last instead, which is how their weight gradients read them.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import divided

AFFINE, ADDITIVE, NONE = (tl.constexpr(coupling) for coupling in range(3))


class Tree(NamedTuple):
    """Channels and hidden units are those of one group."""

    batch: Any
    length: Any
    padded: Any
    groups: Any
    even_sign: Any
    odd_sign: Any
    channels: Any  # These and the rest are constants.
    hidden: Any
    first_taps: Any
    second_taps: Any
    coupling: Any
    precision: Any


class Halves(NamedTuple):
    """A buffer or a `[batch, time, channels]` tensor, by its strides at one level."""

    pointer: Any
    start: Any
    channel: Any  # None stands for 1.
    half: Any
    sample: Any
    place: Any


class Tiling(NamedTuple):
    """A launch's programs, for stage `number % 2` of level `number // 2`."""

    number: Any
    places: Any  # These three are `Divisor`s. Of one sample and half.
    along: Any  # The tiles of one half and group.
    down: Any  # The tiles of features.


class Tile(NamedTuple):
    """Samples and places are a row. The rest are numbers."""

    level: Any
    stage: Any
    half: Any
    group: Any
    filters: Any  # Which of all branches' groups it is.
    places: Any  # Of this half, with the phantom.
    sample: Any
    place: Any
    exists: Any


@triton.jit
def half_length(tree: tl.tuple, level: tl.tensor, half: tl.tensor) -> tl.tensor:
    """With the phantom, so both halves of a block have the same."""
    return (tree.length - (half & ((1 << level) - 1)) + (2 << level) - 1) >> (level + 1)


@triton.jit
def source_half(tree: tl.tuple, level: tl.tensor, half: tl.tensor) -> tl.tensor:
    return half if tree.coupling == NONE else half ^ (1 << level)


@triton.jit
def is_active(tree: tl.tuple, tile: tl.tuple) -> tl.tensor:
    """Additive coupling updates the odd half in the first stage, and the even in the second."""
    return (tile.half >> tile.level != tile.stage) | (tree.coupling != ADDITIVE)


@triton.jit
def sign_of(tree: tl.tuple, tile: tl.tuple) -> tl.tensor:
    return tl.where(tile.half >> tile.level == 1, tree.odd_sign, tree.even_sign)


@triton.jit
def tile_of(
    tree: tl.tuple,
    number: tl.tensor,
    half: tl.tensor,
    group: tl.tensor,
    sample: tl.tensor,
    place: tl.tensor,
) -> Tile:
    level, stage, block = number >> 1, number & 1, half * 0
    for bit in tl.range(level, loop_unroll_factor=1):
        block = 2 * block + 1 + ((half >> bit) & 1)
    is_odd = half >> level
    shifts = is_odd ^ stage if tree.coupling == ADDITIVE else stage
    branch = 4 * block + 2 * shifts + 1 - is_odd  # Among all blocks' φ, ψ, ρ and η.
    filters, places = branch * tree.groups + group, half_length(tree, level, half)
    exists = (sample >= 0) & (sample < tree.batch)
    return Tile(level, stage, half, group, filters, places, sample, place, exists)


@triton.jit
def own_tile(
    tree: tl.tuple,
    tiling: tl.tuple,
    POSITIONS: tl.constexpr,
    BEFORE: tl.constexpr = 0,
    AFTER: tl.constexpr = 0,
) -> tuple[Tile, tl.tensor, tl.tensor]:
    """Also its index among the tiles of features, and which positions are not a neighbour's."""
    number, lane = tl.cast(tiling.number, tl.int32), tl.arange(0, POSITIONS)[None, :]
    rest, down = divided(tl.program_id(0), tiling.down)
    rest, along = divided(rest, tiling.along)
    half, group = rest & ((2 << (number >> 1)) - 1), rest >> ((number >> 1) + 1)
    position = along * (POSITIONS - BEFORE - AFTER) - BEFORE + lane
    sample, place = divided(position + tiling.places.value, tiling.places)
    tile = tile_of(tree, number, half, group, sample - 1, place)
    return tile, down, tile.exists & (lane >= BEFORE) & (lane < POSITIONS - AFTER)


@triton.jit
def time_of(tile: tl.tuple) -> tl.tensor:
    return tile.half + (tile.place << (tile.level + 1))


@triton.jit
def at(
    halves: tl.tuple, channel: tl.tensor, half: tl.tensor, sample: tl.tensor, place: tl.tensor
) -> tl.tensor:
    start = halves.pointer + (halves.start + tl.cast(half, tl.int64) * halves.half)
    start = start + sample.to(tl.int64) * halves.sample + place.to(tl.int64) * halves.place
    return start + (channel if halves.channel is None else channel.to(tl.int64) * halves.channel)


@triton.jit
def own(halves: tl.tuple, tile: tl.tuple, row: tl.tensor, width: tl.constexpr) -> tl.tensor:
    return at(halves, tile.group * width + row, tile.half, tile.sample, tile.place)


@triton.jit
def input_at(
    tree: tl.tuple, tile: tl.tuple, state: tl.tuple, c: tl.tensor, half: tl.tensor, place: tl.tensor
) -> tl.tensor:
    """Of a stage's input, where `place` may lie in the padding on either side."""
    last = tile.places - 1
    has_phantom = (tile.stage == 0) & (half + (last << (tile.level + 1)) >= tree.length)
    to_twin = tl.where(has_phantom, -(1 << tile.level), 0).to(tl.int64) * state.half
    inside = tl.minimum(tl.maximum(place, 0), last)
    pointers = at(state, tile.group * tree.channels + c, half, tile.sample, inside)
    return pointers + tl.where(inside == last, to_twin, 0)


@triton.jit
def window_at(
    tree: tl.tuple, tile: tl.tuple, state: tl.tuple, c: tl.tensor, tap: tl.tensor
) -> tl.tensor:
    """What a tap of the first convolution reads."""
    place = tile.place + (tap - (tree.first_taps + tree.second_taps - 2) // 2)
    return input_at(tree, tile, state, c, source_half(tree, tile.level, tile.half), place)


@triton.jit
def filters_at(tree: tl.tuple, tile: tl.tuple, weight: tl.tensor, taps: tl.constexpr) -> tl.tensor:
    return weight + tile.filters.to(tl.int64) * (tree.channels * tree.hidden * taps)
