"""A stage of a wide tree: a launch for each product, since no program can hold all the channels."""

import triton
import triton.language as tl
from tsfast.kernels._math import add_product
from tsfast.kernels._tape import kernel
from tsfast.kernels.sci_tree import coupling, layout
from tsfast.kernels.sci_tree.layout import own

ROWS, POSITIONS, _DEPTH = tl.constexpr(32), tl.constexpr(64), tl.constexpr(16)


@triton.jit
def _own_rows(tree: tl.tuple, tiling: tl.tuple) -> tuple[layout.Tile, tl.tensor]:
    tile, down, _ = layout.own_tile(tree, tiling, POSITIONS)
    return tile, down * ROWS + tl.arange(0, ROWS)[:, None]


@triton.jit
def _convolved(
    tree: tl.tuple,
    tile: tl.tuple,
    filters: tl.tuple,
    source: tl.tuple,
    places: tl.tensor,
    WIDTH: tl.constexpr,
    TAPS: tl.constexpr,
    STEP: tl.constexpr,
) -> tl.tensor:
    """Over the `WIDTH` rows of a buffer with so many places. Each tap reads `STEP` further."""
    pointers, used, stride = filters
    inputs, total = own(source, tile, 0, WIDTH), tl.zeros([ROWS, POSITIONS], tl.float32)
    for tap in range(tl.where(layout.is_active(tree, tile), TAPS, 0)):
        place = tile.place + tap * STEP
        right = inputs + tap * STEP, tile.exists & (place >= 0) & (place < places), source.channel
        left = pointers + tap, used, stride
        total = add_product(total, left, right, WIDTH, _DEPTH, tree.precision)
    return total


@kernel
def widen(
    w1: tl.tensor,
    b1: tl.tensor,
    buffers: tl.tuple,
    dropout: tl.tuple,
    tree: tl.tuple,
    tiling: tl.tuple,
) -> None:
    TAPS: tl.constexpr = tree.first_taps
    tile, h = _own_rows(tree, tiling)
    if layout.is_active(tree, tile):
        used, total = h < tree.hidden, tl.zeros([ROWS, POSITIONS], tl.float32)
        filters = layout.filters_at(tree, tile, w1, TAPS) + h * (tree.channels * TAPS)
        for tap in range(TAPS):
            inputs = layout.window_at(tree, tile, buffers.state, 0, tap)
            left, right = (filters + tap, used, TAPS), (inputs, tile.exists, buffers.state.channel)
            total = add_product(total, left, right, tree.channels, _DEPTH, tree.precision)
        total += tl.load(b1 + tile.filters * tree.hidden + h, used, other=0.0)
        total = coupling.through_relu(tree, tile, h, total, total, dropout)
        tl.store(own(buffers.hidden, tile, h, tree.hidden), total, used & tile.exists)


@kernel
def narrow(
    w2: tl.tensor, b2: tl.tensor, buffers: tl.tuple, tree: tl.tuple, tiling: tl.tuple
) -> None:
    TAPS: tl.constexpr = tree.second_taps
    tile, c = _own_rows(tree, tiling)
    used, places = c < tree.channels, tile.places + TAPS - 1
    filters = layout.filters_at(tree, tile, w2, TAPS) + c * (tree.hidden * TAPS), used, TAPS
    total = _convolved(tree, tile, filters, buffers.hidden, places, tree.hidden, TAPS, 1)
    total += tl.load(b2 + tile.filters * tree.channels + c, used, other=0.0)
    inside = used & tile.exists & (tile.place < tile.places)
    x = coupling.own_input(tree, tile, buffers.state, c, inside)
    coupling.couple(tree, tile, buffers, c, x, total, inside)


@kernel
def uncouple(later: tl.tuple, buffers: tl.tuple, tree: tl.tuple, tiling: tl.tuple) -> None:
    tile, c = _own_rows(tree, tiling)
    coupling.uncouple(tree, tile, later, buffers, c, tile.exists)


@kernel
def unnarrow(
    w2: tl.tensor, buffers: tl.tuple, dropout: tl.tuple, tree: tl.tuple, tiling: tl.tuple
) -> None:
    TAPS: tl.constexpr = tree.second_taps
    tile, h = _own_rows(tree, tiling)
    if layout.is_active(tree, tile):
        used = h < tree.hidden
        filters = layout.filters_at(tree, tile, w2, TAPS) + h * TAPS, used, tree.hidden * TAPS
        g = _convolved(
            tree, tile, filters, buffers.grad_branches, tile.places, tree.channels, TAPS, -1
        )
        inside = used & tile.exists
        hidden = tl.load(own(buffers.hidden, tile, h, tree.hidden), inside, other=0.0)
        g = coupling.through_relu(tree, tile, h, g, hidden, dropout)
        tl.store(own(buffers.grad_hidden, tile, h, tree.hidden), g, inside)


@kernel
def unwiden(w1: tl.tensor, buffers: tl.tuple, tree: tl.tuple, tiling: tl.tuple) -> None:
    TAPS: tl.constexpr = tree.first_taps
    tile, c = _own_rows(tree, tiling)
    used, places = c < tree.channels, tile.places + tree.second_taps - 1
    filters = layout.filters_at(tree, tile, w1, TAPS) + c * TAPS, used, tree.channels * TAPS
    g = _convolved(tree, tile, filters, buffers.grad_hidden, places, tree.hidden, TAPS, -1)
    tl.store(own(buffers.padded, tile, c, tree.channels), g, used & tile.exists)
