"""A stage of a narrow tree in one launch: both convolutions and the coupling.

A program holds all the channels of some positions. The product towards the hidden units takes the
channels' windows as its rows. The product from them is taken for each tap, and then shifted into
place. So the hidden units, which are the wide side, never move between threads, and the positions
at a tile's edge are computed by its neighbour too.
"""

import triton
import triton.language as tl
from tsfast.kernels._math import picked, product
from tsfast.kernels._tape import kernel
from tsfast.kernels.sci_tree import coupling, layout
from tsfast.kernels.sci_tree.layout import own


@triton.jit
def _folded(
    weights: tl.tuple, hidden: tl.tensor, total: tl.tensor, TAPS: tl.constexpr, STEP: tl.constexpr
) -> tl.tensor:
    """Adds each tap's product with the hidden units that lie `tap * STEP` positions further."""
    pointers, used, weight = weights
    c, lane = tl.arange(0, total.shape[0])[:, None], tl.arange(0, total.shape[1])[None, :]
    for tap in range(TAPS):
        part = product(weight, hidden, tl.zeros_like(total))
        weight = tl.load(pointers + tap + 1, used & (tap + 1 < TAPS), other=0.0)
        total += picked(part, c, (lane + tap * STEP) & (total.shape[1] - 1))
    return total


@triton.jit
def _first_tap(pointers: tl.tensor, used: tl.tensor) -> tl.tuple:
    """For `_folded`. It is loaded early, and brings the other taps into the cache."""
    return pointers, used, tl.load(pointers, used, other=0.0)


@kernel
def forward_stage(
    weights: tl.tuple,
    buffers: tl.tuple,
    dropout: tl.tuple,
    tree: tl.tuple,
    tiling: tl.tuple,
    CHANNELS: tl.constexpr,
    UNITS: tl.constexpr,
    DEPTH: tl.constexpr,
    POSITIONS: tl.constexpr,
) -> None:
    w1, b1, w2, b2 = weights
    TAPS: tl.constexpr = tree.first_taps
    FAN_IN: tl.constexpr = tree.channels * TAPS
    tile, _, is_own = layout.own_tile(tree, tiling, POSITIONS, 0, tree.second_taps - 1)
    w1, w2 = (
        layout.filters_at(tree, tile, w1, TAPS),
        layout.filters_at(tree, tile, w2, tree.second_taps),
    )
    c = tl.arange(0, CHANNELS)[:, None]
    inside = is_own & (tile.place < tile.places) & (c < tree.channels)
    x = coupling.own_input(tree, tile, buffers.state, c, inside)
    total = tl.zeros([CHANNELS, POSITIONS], tl.float32)
    if layout.is_active(tree, tile):
        bias = tl.load(b2 + tile.filters * tree.channels + c, c < tree.channels, other=0.0)
        for first_unit in range(0, tree.hidden, UNITS):
            units = first_unit + tl.arange(0, UNITS)
            h, used = units[:, None], units < tree.hidden
            pointers = w2 + (c * tree.hidden + units[None, :]) * tree.second_taps
            narrow = _first_tap(pointers, (c < tree.channels) & used[None, :])
            hidden = tl.load(b1 + tile.filters * tree.hidden + h, used[:, None], other=0.0)
            hidden = tl.broadcast_to(hidden, [UNITS, POSITIONS])
            for first in range(0, FAN_IN, DEPTH):
                k = first + tl.arange(0, DEPTH)
                row, is_tap = k[:, None], k < FAN_IN
                inputs = layout.window_at(tree, tile, buffers.state, row // TAPS, row % TAPS)
                windows = tl.load(inputs, tile.exists & is_tap[:, None], other=0.0).to(tl.float32)
                widen = tl.load(w1 + h * FAN_IN + k, used[:, None] & is_tap, other=0.0)
                hidden = product(widen, windows, hidden)
            hidden = coupling.through_relu(tree, tile, h, hidden, hidden, dropout)
            if buffers.branches is not None:  # The hidden units are saved with those.
                tl.store(own(buffers.hidden, tile, h, tree.hidden), hidden, is_own & used[:, None])
            hidden = tl.where(used[:, None], hidden, 0.0)
            total = _folded(narrow, hidden, total, tree.second_taps, 1)
        total += bias
    coupling.couple(tree, tile, buffers, c, x, total, inside)


@kernel
def backward_stage(
    w1: tl.tensor,
    w2: tl.tensor,
    later: tl.tuple,
    buffers: tl.tuple,
    dropout: tl.tuple,
    tree: tl.tuple,
    tiling: tl.tuple,
    CHANNELS: tl.constexpr,
    UNITS: tl.constexpr,
    DEPTH: tl.constexpr,
    POSITIONS: tl.constexpr,
) -> None:
    """Each sample ends in a margin of zeros, so a shift brings nothing over from the one before."""
    TAPS: tl.constexpr = tree.second_taps
    FAN_IN: tl.constexpr = tree.channels * TAPS
    tile, _, is_own = layout.own_tile(tree, tiling, POSITIONS, tree.first_taps + TAPS - 2, 0)
    w1, w2 = (
        layout.filters_at(tree, tile, w1, tree.first_taps),
        layout.filters_at(tree, tile, w2, TAPS),
    )
    c, lane = tl.arange(0, CHANNELS)[:, None], tl.arange(0, POSITIONS)[None, :]
    grad_value = coupling.uncouple(tree, tile, later, buffers, c, is_own)
    total = tl.zeros([CHANNELS, POSITIONS], tl.float32)
    if layout.is_active(tree, tile):
        has_unit = tile.exists & (tile.place < tile.places + TAPS - 1)
        has_room = is_own & (tile.place < (tree.padded >> (tile.level + 1)) + TAPS - 1)
        for first_unit in range(0, tree.hidden, UNITS):
            units = first_unit + tl.arange(0, UNITS)
            h, used = units[:, None], units < tree.hidden
            pointers = w1 + (units[None, :] * tree.channels + c) * tree.first_taps
            narrow = _first_tap(pointers, (c < tree.channels) & used[None, :])
            inside, g = has_unit & used[:, None], tl.zeros([UNITS, POSITIONS], tl.float32)
            hidden = tl.load(own(buffers.hidden, tile, h, tree.hidden), inside, other=0.0)
            for first in range(0, FAN_IN, DEPTH):
                k = first + tl.arange(0, DEPTH)
                is_tap, row, tap = k < FAN_IN, tl.minimum(k // TAPS, CHANNELS - 1), k % TAPS
                filters = w2 + (row * tree.hidden + h) * TAPS + tap
                widen = tl.load(filters, used[:, None] & is_tap, other=0.0)
                windows = picked(grad_value, row[:, None], (lane - tap[:, None]) & (POSITIONS - 1))
                g = product(widen, tl.where(is_tap[:, None], windows, 0.0), g)
            g = tl.where(inside, coupling.through_relu(tree, tile, h, g, hidden, dropout), 0.0)
            tl.store(own(buffers.grad_hidden, tile, h, tree.hidden), g, has_room & used[:, None])
            total = _folded(narrow, g, total, tree.first_taps, -1)
    tl.store(own(buffers.padded, tile, c, tree.channels), total, is_own & (c < tree.channels))
