"""Both convolutions' weight gradients, for every branch, in one launch.

Each is a product over the positions of the hidden units: of those units or their gradient, with the
windows of the channels' side. A program takes one span of a branch's positions.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import address, divided, store
from tsfast.kernels._math import dot
from tsfast.kernels._tape import kernel
from tsfast.kernels.sci_tree import layout
from tsfast.kernels.sci_tree.layout import Halves, Tile

_DEPTH = tl.constexpr(32)


class Convolution(NamedTuple):
    channels: Any  # A view of `[stage, channel, position]`.
    units: Any  # A view of `[stage, position, unit]`.
    partials: Any  # The last column is the bias's.
    programs: Any
    rows: Any  # Of a tile.


@kernel
def weight_gradients(
    first: tl.tuple, second: tl.tuple, tree: tl.tuple, splits: tl.tuple, UNITS: tl.constexpr
) -> None:
    program = tl.program_id(0)
    if first is not None:
        if program < first.programs:
            _add_span(first, tree, program, splits, first.rows, UNITS, True)
        program -= first.programs
    if second is not None:
        if program >= 0:
            _add_span(second, tree, program, splits, second.rows, UNITS, False)


@triton.jit
def _add_span(
    own: tl.tuple,
    tree: tl.tuple,
    program: tl.tensor,
    splits: tl.tuple,
    ROWS: tl.constexpr,
    UNITS: tl.constexpr,
    FIRST: tl.constexpr,
) -> None:
    """Among the first convolution's windows, one more row holds ones for the bias."""
    TAPS: tl.constexpr = tree.first_taps if FIRST else tree.second_taps
    WINDOWS: tl.constexpr = tree.channels * TAPS
    DOWN: tl.constexpr = (WINDOWS + FIRST + ROWS - 1) // ROWS
    ACROSS: tl.constexpr = (tree.hidden + UNITS - 1) // UNITS
    h = program % ACROSS * UNITS + tl.arange(0, UNITS)[None, :]
    k = program // ACROSS % DOWN * ROWS + tl.arange(0, ROWS)[:, None]
    rest, split = divided(program // (ACROSS * DOWN), splits)
    # Level l has 4 << l branches, so counting from 4 puts the level into the exponent.
    slot, group, c, tap = rest // tree.groups + 4, rest % tree.groups, k // TAPS, k % TAPS
    level = (slot.to(tl.float32).to(tl.int32, bitcast=True) >> 23) - 129
    number, half = 2 * level + (slot >> (level + 1) & 1), slot & ((2 << level) - 1)
    branch, most = layout.tile_of(tree, number, half, group, 0, 0), tree.padded >> (level + 1)
    source, places = own.channels, most + tree.second_taps - 1
    start, count = number.to(tl.int64) * source.outer, tree.batch * places
    channels = Halves(source.pointer, start, source.middle, tree.batch * most, most, 1)
    span, lane = tl.cdiv(tl.cdiv(count, _DEPTH), splits.value) * _DEPTH, tl.arange(0, _DEPTH)
    begin, stop = split * span, tl.minimum(split * span + span, count)
    sample, place = (begin + lane[None, :]) // places, (begin + lane[None, :]) % places
    units = address(
        own.units, number, half * count + begin + lane[:, None], group * tree.hidden + h
    )
    total, sums = tl.zeros([ROWS, UNITS], tl.float32), tl.zeros([ROWS, _DEPTH], tl.float32)
    for first in range(begin, tl.where(layout.is_active(tree, branch), stop, 0), _DEPTH):
        inside = (sample < tree.batch) & (k < WINDOWS)
        tile = Tile(level, number & 1, half, group, 0, branch.places, sample, place, inside)
        if FIRST:
            windows = tl.load(layout.window_at(tree, tile, channels, c, tap), inside, other=0.0)
            windows = tl.where(k == WINDOWS, 1.0, windows)
        else:
            inside &= (place >= tap) & (place - tap < branch.places)
            windows = tl.load(layout.own(channels, tile, c, tree.channels) - tap, inside, other=0.0)
            sums += windows
        values = tl.load(units, (lane[:, None] < stop - first) & (h < tree.hidden), other=0.0)
        total = dot(windows, values, total, tree.precision)
        units += tl.cast(own.units.middle, tl.int64) * _DEPTH
        place += _DEPTH % places
        sample += _DEPTH // places + (place >= places).to(tl.int32)
        place -= tl.where(place >= places, places, 0)
    if FIRST:
        row = branch.filters * tree.hidden + h
        store(own.partials, split, row, k, total, (k <= WINDOWS) & (h < tree.hidden))
    else:
        row, sums = branch.filters * tree.channels + c, tl.sum(sums, 1, keep_dims=True)
        store(own.partials, split, row, h * TAPS + tap, total, (k < WINDOWS) & (h < tree.hidden))
        is_bias = (k < WINDOWS) & (tap == 0) & (program % ACROSS == 0)
        store(own.partials, split, row, tree.hidden * TAPS, sums, is_bias)
