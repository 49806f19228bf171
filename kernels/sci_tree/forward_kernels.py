"""The two launches of a stage, and the copies into and out of the tree's layout."""

import triton.language as tl
from tsfast.kernels._common import add_product, dropout_factor, kernel, load, store, tanh
from tsfast.kernels.sci_tree import layout
from tsfast.kernels.sci_tree.layout import AFFINE, NONE


@kernel
def transfer(
    series: tl.tuple,
    state: tl.tensor,
    sealed: tl.tuple,
    level: tl.tensor,
    INTO_TREE: tl.constexpr,
    ROWS: tl.constexpr,
    POSITIONS: tl.constexpr,
) -> None:
    tree = layout.unsealed(sealed)
    channels = tree.channels * tree.groups
    down = tl.cdiv(channels, ROWS)
    position = tl.program_id(0) // down * POSITIONS + tl.arange(0, POSITIONS)[None, :]
    c = tl.program_id(0) % down * ROWS + tl.arange(0, ROWS)[:, None]
    sample, t = position // tree.length, position % tree.length
    inside = (sample < tree.batch) & (c < channels)
    at = state + c * layout.row_size(tree, level, 0) + layout.offset_of_step(tree, level, sample, t)
    if INTO_TREE:
        tl.store(at, load(series, sample, t, c, inside), inside)
    else:
        store(series, sample, t, c, tl.load(at, inside), inside)


@kernel
def widen(
    state: tl.tensor,
    w1: tl.tensor,
    b1: tl.tensor,
    hidden: tl.tensor,
    dropout: tl.tuple,
    sealed: tl.tuple,
    level: tl.tensor,
    stage: tl.tensor,
    ROWS: tl.constexpr,
    POSITIONS: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Padding, the first convolution, leaky ReLU and dropout."""
    tree = layout.unsealed(sealed)
    extra, taps = tree.second_taps - 1, tree.first_taps
    half, group, row, sample, place, exists = layout.tile(
        tree, level, extra, tree.hidden, ROWS, POSITIONS
    )
    unit, used = group * tree.hidden + row, row < tree.hidden
    packed_row = layout.branch_of(tree, level, stage, half) * tree.groups * tree.hidden + unit
    filters, stride = (
        w1 + packed_row.to(tl.int64) * tree.channels * taps,
        layout.row_size(tree, level, 0),
    )
    source, start = layout.source_half(tree, level, half), state + group * tree.channels * stride
    total = tl.zeros([ROWS, POSITIONS], tl.float32)
    if layout.is_active(tree, level, stage, half):
        for tap in range(taps):
            at = place + tap - (taps + extra - 1) // 2
            inputs = start + layout.input_offset(tree, level, stage, source, sample, at)
            total = add_product(
                total,
                filters + tap,
                used,
                taps,
                inputs,
                exists,
                stride,
                tree.channels,
                DEPTH,
                PRECISION,
            )
        total += tl.load(b1 + packed_row, used, other=0.0)[:, None]
    total = tl.where(total > 0, total, 0.01 * total)
    if dropout is not None:
        total *= dropout_factor(dropout, sample[None, :], packed_row[:, None], place[None, :])
    to = layout.offset(tree, level, extra, half, sample, place)[None, :]
    to += unit[:, None] * layout.row_size(tree, level, extra)
    tl.store(hidden + to, total, used[:, None] & exists[None, :])


@kernel
def narrow(
    hidden: tl.tensor,
    w2: tl.tensor,
    b2: tl.tensor,
    state: tl.tensor,
    branches: tl.tensor,
    next_state: tl.tensor,
    next_level: tl.tensor,
    sealed: tl.tuple,
    level: tl.tensor,
    stage: tl.tensor,
    ROWS: tl.constexpr,
    POSITIONS: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """The second convolution, tanh and the coupling."""
    tree = layout.unsealed(sealed)
    taps = tree.second_taps
    half, group, row, sample, place, exists = layout.tile(
        tree, level, 0, tree.channels, ROWS, POSITIONS
    )
    c, used = group * tree.channels + row, row < tree.channels
    packed_row = layout.branch_of(tree, level, stage, half) * tree.groups * tree.channels + c
    filters, stride = (
        w2 + packed_row.to(tl.int64) * tree.hidden * taps,
        layout.row_size(tree, level, taps - 1),
    )
    inputs = (
        hidden
        + group * tree.hidden * stride
        + layout.offset(tree, level, taps - 1, half, sample, place)
    )
    total = tl.zeros([ROWS, POSITIONS], tl.float32)
    if layout.is_active(tree, level, stage, half):
        for tap in range(taps):
            total = add_product(
                total,
                filters + tap,
                used,
                taps,
                inputs + tap,
                exists,
                stride,
                tree.hidden,
                DEPTH,
                PRECISION,
            )
        total = tanh(total + tl.load(b2 + packed_row, used, other=0.0)[:, None])
    rows, inside = c[:, None] * layout.row_size(tree, level, 0), used[:, None] & exists[None, :]
    tl.store(
        branches + rows + layout.offset(tree, level, 0, half, sample, place)[None, :], total, inside
    )
    if tree.coupling != NONE:
        own = tl.load(
            state + rows + layout.input_offset(tree, level, stage, half, sample, place)[None, :],
            inside,
        )
        if (tree.coupling == AFFINE) & (stage == 0):
            total = own * tl.exp(total)
        else:
            total = own + layout.sign_of(tree, level, stage, half) * total
    to = layout.offset_of_step(tree, next_level, sample, half + (place << (level + 1)))
    tl.store(next_state + rows + to[None, :], total, inside)
