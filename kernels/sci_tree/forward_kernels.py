"""The forward pass: a copy into the tree's layout, two phases for each stage, and a copy out."""

import triton
import triton.language as tl
from tsfast.kernels._common import load, store
from tsfast.kernels._math import add_product, dropout_factor, tanh
from tsfast.kernels._tape import kernel
from tsfast.kernels.sci_tree import layout
from tsfast.kernels.sci_tree.layout import AFFINE, NONE, nth, tile_at, tiles


@kernel
def forward(
    x: tl.tuple,
    y: tl.tuple,
    weights: tl.tuple,
    saved: tl.tuple,
    keeps: tl.tensor,
    dropout: tl.tuple,
    tree: tl.tuple,
    phases: tl.tuple,
    STEP: tl.constexpr,
) -> None:
    """Unless it `keeps` every stage's buffers, the stages take turns with the same."""
    unit, part = tl.program_id(0) // phases.sharers, tl.program_id(0) % phases.sharers
    w1, b1, w2, b2 = weights
    states, branches, hidden = saved
    for phase in range(phases.first, phases.stop):
        number = tl.maximum(phase - 1, 0) // 2
        level, stage = tl.minimum(number // 2, tree.levels - 1), number % 2
        state = nth(tree, states, tl.where(keeps > 0, number, stage), False)
        units = nth(tree, hidden, keeps * number, True)
        step = phase % 2 if STEP is None else STEP
        if (step == 1) & (number < 2 * tree.levels):
            extra = tree.second_taps - 1
            count = tiles(tree, level, extra, tree.hidden, tree.hidden_rows)
            for index in range(part, count, phases.sharers):
                tile = tile_at(tree, level, extra, tree.hidden, unit, index, tree.hidden_rows)
                _widen(tree, tile, stage, state, w1, b1, units, dropout)
        else:
            values = nth(tree, branches, keeps * number, False)
            result = nth(tree, states, tl.where(keeps > 0, number + 1, 1 - stage), False)
            count = tiles(tree, level, 0, tree.channels, tree.channel_rows)
            for index in range(part, count, phases.sharers):
                tile = tile_at(tree, level, 0, tree.channels, unit, index, tree.channel_rows)
                if phase == 0:
                    transfer(tree, tile, x, state, True)
                elif step == 1:
                    transfer(tree, tile, y, state, False)
                else:
                    _narrow(tree, tile, stage, units, w2, b2, state, values, result)
        tl.debug_barrier()


@triton.jit
def transfer(
    tree: tl.tuple, tile: tl.tuple, series: tl.tuple, state: tl.tensor, INTO_TREE: tl.constexpr
) -> None:
    t, c = layout.time_of(tile), tile.group * tree.channels + tile.row
    at = state + layout.own_offset(tree, tile, 0, tree.channels)
    inside = tile.used & tile.exists & (t < tree.length)
    if INTO_TREE:
        tl.store(at, load(series, tile.sample, t, c, inside), inside)
    else:
        store(series, tile.sample, t, c, tl.load(at, inside), inside)


@triton.jit
def _widen(
    tree: tl.tuple,
    tile: tl.tuple,
    stage: tl.tensor,
    state: tl.tensor,
    w1: tl.tensor,
    b1: tl.tensor,
    hidden: tl.tensor,
    dropout: tl.tuple,
) -> None:
    """Padding, the first convolution, leaky ReLU and dropout."""
    level, extra, taps = tile.level, tree.second_taps - 1, tree.first_taps
    branch = layout.branch_of(tree, level, stage, tile.half)
    packed_row = (branch * tree.groups + tile.group) * tree.hidden + tile.row
    filters, stride = w1 + packed_row.to(tl.int64) * tree.channels * taps, layout.row_size(tree, 0)
    source = layout.source_half(tree, level, tile.half)
    start = state + tile.group * tree.channels * stride
    has_weight, has_input = layout.worked(tree, tile, stage)
    total = tl.zeros([tree.hidden_rows, tree.positions], tl.float32)
    for tap in range(taps):
        at = tile.place + tap - (taps + extra - 1) // 2
        inputs = start + layout.input_offset(tree, level, stage, source, tile.sample, at)
        left, right = (filters + tap, has_weight, taps), (inputs, has_input, stride)
        total = add_product(total, left, right, tree.channels, tree.depth, tree.precision)
    total += tl.load(b1 + packed_row, has_weight, other=0.0)
    total = tl.where(total > 0, total, 0.01 * total)
    if dropout is not None:
        total *= dropout_factor(dropout, tile.sample, packed_row, tile.place)
    to = hidden + layout.own_offset(tree, tile, extra, tree.hidden)
    tl.store(to, total, tile.used & tile.exists)


@triton.jit
def _narrow(
    tree: tl.tuple,
    tile: tl.tuple,
    stage: tl.tensor,
    hidden: tl.tensor,
    w2: tl.tensor,
    b2: tl.tensor,
    state: tl.tensor,
    branches: tl.tensor,
    result: tl.tensor,
) -> None:
    """The second convolution, tanh and the coupling."""
    level, half, sample, taps = tile.level, tile.half, tile.sample, tree.second_taps
    c = tile.group * tree.channels + tile.row
    packed_row = layout.branch_of(tree, level, stage, half) * tree.groups * tree.channels + c
    filters = w2 + packed_row.to(tl.int64) * tree.hidden * taps
    stride = layout.row_size(tree, taps - 1)
    inputs = hidden + tile.group * tree.hidden * stride
    inputs += layout.offset(tree, level, taps - 1, half, sample, tile.place)
    has_weight, has_input = layout.worked(tree, tile, stage)
    total = tl.zeros([tree.channel_rows, tree.positions], tl.float32)
    for tap in range(taps):
        left, right = (filters + tap, has_weight, taps), (inputs + tap, has_input, stride)
        total = add_product(total, left, right, tree.hidden, tree.depth, tree.precision)
    total = tanh(total + tl.load(b2 + packed_row, has_weight, other=0.0))
    rows, inside = c * layout.row_size(tree, 0), tile.used & tile.exists
    tl.store(branches + layout.own_offset(tree, tile, 0, tree.channels), total, inside)
    if tree.coupling != NONE:
        at = layout.input_offset(tree, level, stage, half, sample, tile.place)
        own = tl.load(state + rows + at, inside)
        if (tree.coupling == AFFINE) & (stage == 0):
            total = own * tl.exp(total)
        else:
            total = own + layout.sign_of(tree, level, stage, half) * total
    next_level = tl.minimum(level + stage, tree.levels - 1)
    to = layout.offset_of_step(tree, next_level, sample, layout.time_of(tile))
    tl.store(result + rows + to, total, inside)
