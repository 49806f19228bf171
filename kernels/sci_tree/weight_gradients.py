"""Both convolutions' weight gradients, for every branch, in one launch."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import store
from tsfast.kernels._math import dot
from tsfast.kernels._tape import kernel
from tsfast.kernels.sci_tree import layout

_DEPTH = tl.constexpr(16)


class Convolution(NamedTuple):
    sources: Any
    grads: Any
    partials: Any  # A column of ones serves the bias.
    splits: Any
    tile: Any


@kernel
def weight_gradients(
    first: tl.tuple, second: tl.tuple, first_programs: tl.tensor, tree: tl.tuple
) -> None:
    if first is not None:
        if tl.program_id(0) < first_programs:
            _tile_of(first, tree, tl.program_id(0), first.tile, True)
    if second is not None:
        if tl.program_id(0) >= first_programs:
            _tile_of(second, tree, tl.program_id(0) - first_programs, second.tile, False)


@triton.jit
def _tile_of(
    own: tl.tuple, tree: tl.tuple, program: tl.tensor, TILE: tl.constexpr, FIRST: tl.constexpr
) -> None:
    if FIRST:
        inputs, outputs, taps = tree.channels, tree.hidden, tree.first_taps
    else:
        inputs, outputs, taps = tree.hidden, tree.channels, tree.second_taps
    splits = own.splits
    fan_in, margin = inputs * taps, tree.second_taps - 1
    across, down = fan_in // TILE + 1, tl.cdiv(outputs, TILE)
    split, rest = program % splits, program // splits
    column = (rest % across * TILE + tl.arange(0, TILE))[None, :]
    row = (rest // across % down * TILE + tl.arange(0, TILE))[:, None]
    group, slot = rest // across // down % tree.groups, rest // across // down // tree.groups
    level = slot * 0
    while slot >= 4 << level:
        slot -= 4 << level
        level += 1
    stage, half = slot >> (level + 1), slot & ((2 << level) - 1)
    source_extra, extra = (0, margin) if FIRST else (margin, 0)
    sources = layout.nth(tree, own.sources, 2 * level + stage, not FIRST)
    sources += (group * inputs + column // taps) * layout.row_size(tree, source_extra)
    grads = layout.nth(tree, own.grads, 2 * level + stage, FIRST)
    grads += (group * outputs + row) * layout.row_size(tree, extra)
    places, source = (
        layout.half_length(tree, level, half) + extra,
        layout.source_half(tree, level, half),
    )
    count = tl.where(layout.is_active(tree, level, stage, half), tree.batch * places, 0)
    total = tl.zeros([TILE, TILE], tl.float32)
    for first in range(split * _DEPTH, count, splits * _DEPTH):
        position = first + tl.arange(0, _DEPTH)
        sample, place, exists = position // places, position % places, position < count
        at = layout.offset(tree, level, extra, half, sample, place)[None, :]
        g = tl.load(grads + at, (row < outputs) & exists[None, :], other=0.0)
        read = place[:, None] + column % taps
        if FIRST:
            to = layout.input_offset(
                tree, level, stage, source, sample[:, None], read - (taps + margin - 1) // 2
            )
        else:
            to = layout.offset(tree, level, margin, half, sample[:, None], read)
        values = tl.load(sources + to, exists[:, None] & (column < fan_in), other=0.0)
        total = dot(g, tl.where(column == fan_in, 1.0, values), total, tree.precision)
    packed_row = (layout.branch_of(tree, level, stage, half) * tree.groups + group) * outputs + row
    store(own.partials, split, packed_row, column, total, (row < outputs) & (column <= fan_in))
