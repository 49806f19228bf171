"""Where the tree's activations lie.

Every sample keeps its own time step t throughout. At level l, the low l bits of t name its block,
bit l says whether it is in the odd half, and the higher bits are its place in that half. So one
launch serves all blocks of a level, and nothing is ever split or interleaved.

A level has two stages. In each, every half is updated from one branch, of the other half or,
without coupling, of itself. A buffer is `[channel][half][sample][place]`, with `extra` more places
in each half for a convolution's margin. Time is padded to a multiple of 2**levels. A block of odd
length has a phantom last step, at or beyond the true length, which starts as a copy of the step
before it.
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
    groups: Any
    channels: Any
    hidden: Any
    first_taps: Any
    second_taps: Any
    coupling: Any
    even_sign: Any
    odd_sign: Any


@triton.jit
def unsealed(t: tl.tuple) -> Tree:
    """Its integers arrive complemented. See Note [Rules for the kernels]."""
    return Tree(~t[0], ~t[1], ~t[2], ~t[3], ~t[4], ~t[5], ~t[6], ~t[7], ~t[8], t[9], t[10])


@triton.jit
def row_size(tree: tl.tuple, level: tl.tensor, extra: tl.tensor) -> tl.tensor:
    """The floats of one channel."""
    return tl.cast(tree.batch, tl.int64) * (tree.padded + (extra << (level + 1)))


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
    return (tl.cast(half, tl.int64) * tree.batch + sample) * places + place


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
def tile(
    tree: tl.tuple,
    level: tl.tensor,
    extra: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    POSITIONS: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """This program's half and group; its rows among the group's `width`; and its positions."""
    places = (tree.padded >> (level + 1)) + extra
    along, down = tl.cdiv(tree.batch * places, POSITIONS), tl.cdiv(width, ROWS)
    position = tl.program_id(0) % along * POSITIONS + tl.arange(0, POSITIONS)
    rest = tl.program_id(0) // along
    half, group = rest // down // tree.groups, rest // down % tree.groups
    sample, place = position // places, position % places
    exists = (sample < tree.batch) & (place < half_length(tree, level, half) + extra)
    return half, group, rest % down * ROWS + tl.arange(0, ROWS), sample, place, exists
