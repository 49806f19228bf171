"""The backward pass: three launches for a stage, and one for each convolution's weights.

A stage leaves the gradient of its input in two parts: `direct`, through the coupling, and `padded`,
through the branch and still with the padding's margins. Whoever reads them adds them up.
"""

import triton
import triton.language as tl
from tsfast.kernels._common import add_product, dropout_factor, kernel, store
from tsfast.kernels.sci_tree import layout
from tsfast.kernels.sci_tree.layout import AFFINE, NONE


@triton.jit
def _gathered(
    direct: tl.tensor,
    padded: tl.tensor,
    tree: tl.tuple,
    level: tl.tensor,
    c: tl.tensor,
    sample: tl.tensor,
    t: tl.tensor,
    inside: tl.tensor,
) -> tl.tensor:
    margin = tree.first_taps + tree.second_taps - 2
    half, place = t & ((2 << level) - 1), t >> (level + 1)
    at = c * layout.row_size(tree, level, 0) + layout.offset(tree, level, 0, half, sample, place)
    total = tl.load(direct + at, inside, other=0.0)
    if padded is not None:
        reader = layout.source_half(tree, level, half)
        own = padded + c * layout.row_size(tree, level, margin)
        own += layout.offset(tree, level, margin, reader, sample, place + margin // 2)
        total += tl.load(own, inside, other=0.0)
        is_first, is_last = place == 0, place == layout.half_length(tree, level, half) - 1
        for step in range(1, margin - margin // 2 + 1):
            total += tl.load(own - step, inside & is_first & (step <= margin // 2), other=0.0)
            total += tl.load(own + step, inside & is_last, other=0.0)
    return total


@triton.jit
def _input_gradient(
    direct: tl.tensor,
    padded: tl.tensor,
    tree: tl.tuple,
    level: tl.tensor,
    stage: tl.tensor,
    c: tl.tensor,
    sample: tl.tensor,
    t: tl.tensor,
    inside: tl.tensor,
) -> tl.tensor:
    """A first stage reads no phantom. It makes one, whose gradient belongs to the step before."""
    inside &= (stage == 1) | (t < tree.length)
    total = _gathered(direct, padded, tree, level, c, sample, t, inside)
    if padded is not None:
        if (stage == 0) & (tree.length % (2 << level) != 0):
            has_phantom = inside & ((t >> level) & 1 == 0) & (t + (1 << level) >= tree.length)
            total += _gathered(
                direct, padded, tree, level, c, sample, t + (1 << level), has_phantom
            )
    return total


@kernel
def uncouple(
    next_direct: tl.tensor,
    next_padded: tl.tensor,
    state: tl.tensor,
    branches: tl.tensor,
    direct: tl.tensor,
    grad_branches: tl.tensor,
    next_level: tl.tensor,
    sealed: tl.tuple,
    level: tl.tensor,
    stage: tl.tensor,
    ROWS: tl.constexpr,
    POSITIONS: tl.constexpr,
) -> None:
    """From the gradient of a stage's result to `direct`, and to that of its branch before tanh."""
    tree = layout.unsealed(sealed)
    half, group, row, sample, place, exists = layout.tile(
        tree, level, 0, tree.channels, ROWS, POSITIONS
    )
    c, sample, place = (group * tree.channels + row)[:, None], sample[None, :], place[None, :]
    inside, t = (row < tree.channels)[:, None] & exists[None, :], half + (place << (level + 1))
    g = _input_gradient(next_direct, next_padded, tree, next_level, 1 - stage, c, sample, t, inside)
    rows = c * layout.row_size(tree, level, 0)
    at = rows + layout.offset(tree, level, 0, half, sample, place)
    value, grad_value = tl.load(branches + at, inside, other=0.0), g
    if tree.coupling == NONE:
        g = tl.zeros_like(g)
    elif (tree.coupling == AFFINE) & (stage == 0):
        g *= tl.exp(value)
        own = state + rows + layout.input_offset(tree, level, stage, half, sample, place)
        grad_value = g * tl.load(own, inside, other=0.0)
    else:
        grad_value *= layout.sign_of(tree, level, stage, half)
    tl.store(direct + at, g, inside)
    tl.store(grad_branches + at, grad_value * (1 - value * value), inside)


@kernel
def convolve_transposed(
    source: tl.tensor,
    weight: tl.tensor,
    hidden: tl.tensor,
    result: tl.tensor,
    dropout: tl.tuple,
    inputs: tl.tensor,
    outputs: tl.tensor,
    taps: tl.tensor,
    source_extra: tl.tensor,
    sealed: tl.tuple,
    level: tl.tensor,
    stage: tl.tensor,
    ROWS: tl.constexpr,
    POSITIONS: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Back through a convolution. With `hidden`, also through dropout and the leaky ReLU."""
    tree = layout.unsealed(sealed)
    extra = source_extra + taps - 1
    half, group, row, sample, place, exists = layout.tile(
        tree, level, extra, inputs, ROWS, POSITIONS
    )
    branch, used = layout.branch_of(tree, level, stage, half), row < inputs
    filters = weight + ((branch.to(tl.int64) * tree.groups + group) * outputs * inputs + row) * taps
    stride, length = (
        layout.row_size(tree, level, source_extra),
        layout.half_length(tree, level, half),
    )
    grads = (
        source
        + group * outputs * stride
        + layout.offset(tree, level, source_extra, half, sample, place)
    )
    total = tl.zeros([ROWS, POSITIONS], tl.float32)
    if layout.is_active(tree, level, stage, half):
        for tap in range(taps):
            reached = exists & (place >= tap) & (place - tap < length + source_extra)
            total = add_product(
                total,
                filters + tap,
                used,
                inputs * taps,
                grads - tap,
                reached,
                stride,
                outputs,
                DEPTH,
                PRECISION,
            )
    unit, inside = (group * inputs + row)[:, None], used[:, None] & exists[None, :]
    at = (
        unit * layout.row_size(tree, level, extra)
        + layout.offset(tree, level, extra, half, sample, place)[None, :]
    )
    if hidden is not None:
        total = tl.where(tl.load(hidden + at, inside, other=0.0) > 0, total, 0.01 * total)
        if dropout is not None:
            total *= dropout_factor(
                dropout, sample[None, :], branch * tree.groups * inputs + unit, place[None, :]
            )
    tl.store(result + at, total, inside)


@kernel
def finish(
    direct: tl.tensor,
    padded: tl.tensor,
    grad_x: tl.tuple,
    sealed: tl.tuple,
    ROWS: tl.constexpr,
    POSITIONS: tl.constexpr,
) -> None:
    tree = layout.unsealed(sealed)
    channels = tree.channels * tree.groups
    down = tl.cdiv(channels, ROWS)
    position = tl.program_id(0) // down * POSITIONS + tl.arange(0, POSITIONS)[None, :]
    c = tl.program_id(0) % down * ROWS + tl.arange(0, ROWS)[:, None]
    sample, t, zero = position // tree.length, position % tree.length, down * 0
    inside = (sample < tree.batch) & (c < channels)
    total = _input_gradient(direct, padded, tree, zero, zero, c, sample, t, inside)
    store(grad_x, sample, t, c, total, inside)


@kernel
def weight_gradient(
    sources: tl.tensor,
    grads: tl.tensor,
    partials: tl.tuple,
    splits: tl.tensor,
    inputs: tl.tensor,
    outputs: tl.tensor,
    taps: tl.tensor,
    sealed: tl.tuple,
    FIRST: tl.constexpr,
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """For the first or the second convolution of every branch. A column of ones serves the bias."""
    tree = layout.unsealed(sealed)
    fan_in, margin = inputs * taps, tree.second_taps - 1
    across, down = fan_in // TILE + 1, tl.cdiv(outputs, TILE)
    split, rest = tl.program_id(0) % splits, tl.program_id(0) // splits
    column = (rest % across * TILE + tl.arange(0, TILE))[None, :]
    row = (rest // across % down * TILE + tl.arange(0, TILE))[:, None]
    group, slot = rest // across // down % tree.groups, rest // across // down // tree.groups
    level = slot * 0
    while slot >= 4 << level:
        slot -= 4 << level
        level += 1
    stage, half = slot >> (level + 1), slot & ((2 << level) - 1)
    # Each stage has its own part of the saved buffers, and the hidden ones grow with the level.
    plain_start = (2 * level + stage) * layout.row_size(tree, level, 0)
    hidden_start = plain_start + tl.cast(tree.batch, tl.int64) * margin * (
        (4 + 2 * stage << level) - 4
    )
    source_extra, extra = (0, margin) if FIRST else (margin, 0)
    sources += (plain_start if FIRST else hidden_start) * tree.groups * inputs
    grads += (hidden_start if FIRST else plain_start) * tree.groups * outputs
    sources += (group * inputs + column // taps) * layout.row_size(tree, level, source_extra)
    grads += (group * outputs + row) * layout.row_size(tree, level, extra)
    places, source = (
        layout.half_length(tree, level, half) + extra,
        layout.source_half(tree, level, half),
    )
    count = tl.where(layout.is_active(tree, level, stage, half), tree.batch * places, 0)
    total = tl.zeros([TILE, TILE], tl.float32)
    for first in range(split * DEPTH, count, splits * DEPTH):
        position = first + tl.arange(0, DEPTH)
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
        total = tl.dot(g, tl.where(column == fan_in, 1.0, values), total, input_precision=PRECISION)
    packed_row = (layout.branch_of(tree, level, stage, half) * tree.groups + group) * outputs + row
    store(partials, split, packed_row, column, total, (row < outputs) & (column <= fan_in))
