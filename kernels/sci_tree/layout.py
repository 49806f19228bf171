"""Where the tree's activations lie.

Every sample keeps its own time step t throughout. At level l, the low l bits of t name its block,
bit l says whether it is in the odd half, and the higher bits are its place in that half. So one
phase serves all blocks of a level, and nothing is ever split or interleaved.

A level has two stages. In each, every half is updated from one branch, of the other half or,
without coupling, of itself. Time is padded to a multiple of 2**levels. A block of odd length has a
phantom last step, at or beyond the true length, which starts as a copy of the step before it.

A buffer has `extra` more places in each half for a convolution's margin. In a wide tree it is
`[channel][half][sample][place]`, and a tile lies in one half, so that it is a matrix product. In a
narrow one it is `[channel][sample][half][place]`. A tile then spans the halves of one sample and
group, which are the unit of Note [Phases], and that unit's memory is its own at every level.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

AFFINE, ADDITIVE, NONE = (tl.constexpr(coupling) for coupling in range(3))


class Tree(NamedTuple):
    """The kernels' `tree`. Channels and hidden units are those of one group."""

    batch: Any
    length: Any
    padded: Any
    levels: Any
    groups: Any
    channels: Any
    hidden: Any
    first_taps: Any
    second_taps: Any
    coupling: Any
    even_sign: Any
    odd_sign: Any
    is_wide: Any
    hidden_rows: Any  # These and the rest are a tile's constants.
    channel_rows: Any
    positions: Any
    depth: Any
    precision: Any


class Tile(NamedTuple):
    """Rows are a column and places a row. Of half and sample, one is a row and one a number."""

    level: Any
    half: Any
    sample: Any
    place: Any
    exists: Any
    group: Any
    row: Any  # Within the group.
    used: Any


@triton.jit
def pitch(tree: tl.tuple, extra: tl.tensor) -> tl.tensor:
    """The floats of one sample and channel, at the level that needs most."""
    return tl.cast(tree.padded, tl.int64) + (tl.cast(extra, tl.int64) << tree.levels)


@triton.jit
def row_size(tree: tl.tuple, extra: tl.tensor) -> tl.tensor:
    return tree.batch * pitch(tree, extra)


@triton.jit
def nth(tree: tl.tuple, buffers: tl.tensor, n: tl.tensor, HIDDEN: tl.constexpr) -> tl.tensor:
    """Among buffers of the channels, or of the hidden units, that lie in a row."""
    width, extra = (tree.hidden, tree.second_taps - 1) if HIDDEN else (tree.channels, 0)
    return buffers + row_size(tree, extra) * tree.groups * width * n


@triton.jit
def offset(
    tree: tl.tuple,
    level: tl.tensor,
    extra: tl.tensor,
    half: tl.tensor,
    sample: tl.tensor,
    place: tl.tensor,
) -> tl.tensor:
    places = (tree.padded >> (level + 1)) + extra
    if tree.is_wide:
        start = (tl.cast(half, tl.int64) * tree.batch + sample) * places
    else:
        start = sample * pitch(tree, extra) + half * places
    return start + place


@triton.jit
def own_offset(tree: tl.tuple, tile: tl.tuple, extra: tl.tensor, width: tl.tensor) -> tl.tensor:
    rows = (tile.group * width + tile.row) * row_size(tree, extra)
    return rows + offset(tree, tile.level, extra, tile.half, tile.sample, tile.place)


@triton.jit
def time_of(tile: tl.tuple) -> tl.tensor:
    return tile.half + (tile.place << (tile.level + 1))


@triton.jit
def offset_of_step(tree: tl.tuple, level: tl.tensor, sample: tl.tensor, t: tl.tensor) -> tl.tensor:
    return offset(tree, level, 0, t & ((2 << level) - 1), sample, t >> (level + 1))


@triton.jit
def half_length(tree: tl.tuple, level: tl.tensor, half: tl.tensor) -> tl.tensor:
    """With the phantom, so both halves of a block have the same."""
    return (tree.length - (half & ((1 << level) - 1)) + (2 << level) - 1) >> (level + 1)


@triton.jit
def input_offset(
    tree: tl.tuple,
    level: tl.tensor,
    stage: tl.tensor,
    half: tl.tensor,
    sample: tl.tensor,
    place: tl.tensor,
) -> tl.tensor:
    """Of a stage's input, where `place` may lie in the padding on either side."""
    place = tl.minimum(tl.maximum(place, 0), half_length(tree, level, half) - 1)
    is_phantom = (stage == 0) & (half + (place << (level + 1)) >= tree.length)
    return offset(tree, level, 0, tl.where(is_phantom, half - (1 << level), half), sample, place)


@triton.jit
def source_half(tree: tl.tuple, level: tl.tensor, half: tl.tensor) -> tl.tensor:
    return tl.where(tree.coupling == NONE, half, half ^ (1 << level))


@triton.jit
def is_active(tree: tl.tuple, level: tl.tensor, stage: tl.tensor, half: tl.tensor) -> tl.tensor:
    """Additive coupling updates the odd half in the first stage, and the even in the second."""
    return (tree.coupling != ADDITIVE) | ((half >> level) != stage)


@triton.jit
def branch_of(tree: tl.tuple, level: tl.tensor, stage: tl.tensor, half: tl.tensor) -> tl.tensor:
    """The index, among all blocks' φ, ψ, ρ and η, of the branch that updates a half."""
    block = half * 0
    for bit in range(level):
        block = 2 * block + 1 + ((half >> bit) & 1)
    shifts = tl.where(tree.coupling == ADDITIVE, is_active(tree, level, stage, half), stage == 1)
    return 4 * block + 2 * shifts.to(tl.int32) + 1 - (half >> level)


@triton.jit
def sign_of(tree: tl.tuple, level: tl.tensor, stage: tl.tensor, half: tl.tensor) -> tl.tensor:
    sign = tl.where((half >> level) == 1, tree.odd_sign, tree.even_sign)
    return tl.where(is_active(tree, level, stage, half), sign, 0.0)


@triton.jit
def worked(tree: tl.tuple, tile: tl.tuple, stage: tl.tensor) -> tuple[tl.tensor, ...]:
    """Masks for a branch's weights and for its inputs."""
    active = is_active(tree, tile.level, stage, tile.half)
    weights = tile.used & active
    if not tree.is_wide:
        weights = weights & tile.exists
    return weights, tile.exists & active


@triton.jit
def tiles(
    tree: tl.tuple, level: tl.tensor, extra: tl.tensor, width: tl.tensor, ROWS: tl.constexpr
) -> tl.tensor:
    """Of a unit. A wide tree is one unit."""
    places, halves = (tree.padded >> (level + 1)) + extra, 2 << level
    if tree.is_wide:
        along = halves * tree.groups * tl.cdiv(tree.batch * places, tree.positions)
    else:
        along = tl.cdiv(halves * places, tree.positions)
    return along * tl.cdiv(width, ROWS)


@triton.jit
def tile_at(
    tree: tl.tuple,
    level: tl.tensor,
    extra: tl.tensor,
    width: tl.tensor,
    unit: tl.tensor,
    index: tl.tensor,
    ROWS: tl.constexpr,
) -> Tile:
    places, down = (tree.padded >> (level + 1)) + extra, tl.cdiv(width, ROWS)
    row, rest = index % down * ROWS + tl.arange(0, ROWS)[:, None], index // down
    lanes = tl.arange(0, tree.positions)[None, :]
    if tree.is_wide:
        along = tl.cdiv(tree.batch * places, tree.positions)
        position = rest % along * tree.positions + lanes
        half, group = rest // along // tree.groups, rest // along % tree.groups
        sample = position // places
        exists = sample < tree.batch
    else:
        position = rest * tree.positions + lanes
        sample, group, half = unit // tree.groups, unit % tree.groups, position // places
        exists = half < (2 << level)
    place = position % places
    exists &= place < half_length(tree, level, half) + extra
    return Tile(level, half, sample, place, exists, group, row, row < width)
