"""The backward pass: a copy into the tree's layout, three phases for each stage, and a copy out.

A stage leaves the gradient of its input in two parts: `direct`, through the coupling, and `padded`,
through the branch and still with the padding's margins. Whoever reads them adds them up.
"""

import triton
import triton.language as tl
from tsfast.kernels._common import store
from tsfast.kernels._math import add_product, dropout_factor
from tsfast.kernels._tape import kernel
from tsfast.kernels.sci_tree import layout
from tsfast.kernels.sci_tree.forward_kernels import transfer
from tsfast.kernels.sci_tree.layout import AFFINE, NONE, nth, tile_at, tiles


@kernel
def backward(
    grad_y: tl.tuple,
    grad_x: tl.tuple,
    w1: tl.tensor,
    w2: tl.tensor,
    saved: tl.tuple,
    grads: tl.tuple,
    dropout: tl.tuple,
    tree: tl.tuple,
    phases: tl.tuple,
    STEP: tl.constexpr,
) -> None:
    unit, part = tl.program_id(0) // phases.sharers, tl.program_id(0) % phases.sharers
    states, branches, hidden = saved
    directs, padded, grad_branches, grad_hidden = grads
    extra, margin = tree.second_taps - 1, tree.first_taps + tree.second_taps - 2
    for phase in range(phases.first, phases.stop):
        # The stage's number is -1 in the copy out, and the copy in has the last one's.
        number = 2 * tree.levels - 1 - tl.maximum(phase - 1, 0) // 3
        step = phase % 3 if STEP is None else STEP
        level, stage = tl.maximum(number, 0) // 2, number & 1
        grad_values = nth(tree, grad_branches, number, False)
        grad_units, later = (
            nth(tree, grad_hidden, number, True),
            nth(tree, directs, 1 - stage, False),
        )
        if step == 2:
            count = tiles(tree, level, extra, tree.hidden, tree.hidden_rows)
            for index in range(part, count, phases.sharers):
                tile = tile_at(tree, level, extra, tree.hidden, unit, index, tree.hidden_rows)
                units = nth(tree, hidden, number, True)
                _unnarrow(tree, tile, stage, grad_values, w2, units, grad_units, dropout)
        else:
            more = tl.where((step == 0) & (phase > 0), margin, 0)
            count = tiles(tree, level, more, tree.channels, tree.channel_rows)
            for index in range(part, count, phases.sharers):
                tile = tile_at(tree, level, more, tree.channels, unit, index, tree.channel_rows)
                if phase == 0:
                    transfer(tree, tile, grad_y, later, True)
                elif step == 0:
                    total = _transposed(tree, tile, stage, grad_units, w1, True)
                    to = padded + layout.own_offset(tree, tile, margin, tree.channels)
                    tl.store(to, total, tile.used & tile.exists)
                else:
                    g = _result_gradient(tree, tile, number, later, padded)
                    if number < 0:
                        t, c = layout.time_of(tile), tile.group * tree.channels + tile.row
                        inside = tile.used & tile.exists & (t < tree.length)
                        store(grad_x, tile.sample, t, c, g, inside)
                    else:
                        kept = nth(tree, states, number, False), nth(tree, branches, number, False)
                        direct = nth(tree, directs, stage, False)
                        _uncouple(tree, tile, stage, g, kept, direct, grad_values)
        tl.debug_barrier()


@triton.jit
def _gathered(
    tree: tl.tuple, parts: tl.tuple, level: tl.tensor, at: tl.tuple, inside: tl.tensor
) -> tl.tensor:
    direct, padded, has_padded = parts
    c, sample, t = at
    margin = tree.first_taps + tree.second_taps - 2
    half, place = t & ((2 << level) - 1), t >> (level + 1)
    own = direct + c * layout.row_size(tree, 0) + layout.offset(tree, level, 0, half, sample, place)
    total = tl.load(own, inside, other=0.0)
    if has_padded:
        reader = layout.source_half(tree, level, half)
        middle = padded + c * layout.row_size(tree, margin)
        middle += layout.offset(tree, level, margin, reader, sample, place + margin // 2)
        total += tl.load(middle, inside, other=0.0)
        is_first, is_last = place == 0, place == layout.half_length(tree, level, half) - 1
        for step in range(1, margin - margin // 2 + 1):
            total += tl.load(middle - step, inside & is_first & (step <= margin // 2), other=0.0)
            total += tl.load(middle + step, inside & is_last, other=0.0)
    return total


@triton.jit
def _result_gradient(
    tree: tl.tuple, tile: tl.tuple, number: tl.tensor, direct: tl.tensor, padded: tl.tensor
) -> tl.tensor:
    """Of this stage's result, from what the next stage has left.

    A first stage reads no phantom. It makes one, whose gradient belongs to the step before.
    """
    level, is_first = tl.minimum((number + 1) // 2, tree.levels - 1), (number & 1) == 1
    parts = direct, padded, number + 1 < 2 * tree.levels
    t, c = layout.time_of(tile), tile.group * tree.channels + tile.row
    inside = tile.used & tile.exists & (~is_first | (t < tree.length))
    total = _gathered(tree, parts, level, (c, tile.sample, t), inside)
    if parts[2] & is_first & (tree.length % (2 << level) != 0):
        has_phantom = inside & ((t >> level) & 1 == 0) & (t + (1 << level) >= tree.length)
        total += _gathered(tree, parts, level, (c, tile.sample, t + (1 << level)), has_phantom)
    return total


@triton.jit
def _uncouple(
    tree: tl.tuple,
    tile: tl.tuple,
    stage: tl.tensor,
    g: tl.tensor,
    kept: tl.tuple,
    direct: tl.tensor,
    grad_branches: tl.tensor,
) -> None:
    """From the gradient of a stage's result to `direct`, and to that of its branch before tanh."""
    state, branches = kept
    at, inside = layout.own_offset(tree, tile, 0, tree.channels), tile.used & tile.exists
    value, grad_value = tl.load(branches + at, inside, other=0.0), g
    if tree.coupling == NONE:
        g = tl.zeros_like(g)
    elif (tree.coupling == AFFINE) & (stage == 0):
        g *= tl.exp(value)
        own = state + (tile.group * tree.channels + tile.row) * layout.row_size(tree, 0)
        own += layout.input_offset(tree, tile.level, stage, tile.half, tile.sample, tile.place)
        grad_value = g * tl.load(own, inside, other=0.0)
    else:
        grad_value *= layout.sign_of(tree, tile.level, stage, tile.half)
    tl.store(direct + at, g, inside)
    tl.store(grad_branches + at, grad_value * (1 - value * value), inside)


@triton.jit
def _transposed(
    tree: tl.tuple,
    tile: tl.tuple,
    stage: tl.tensor,
    source: tl.tensor,
    weight: tl.tensor,
    FIRST: tl.constexpr,
) -> tl.tensor:
    """Back through the first or the second convolution."""
    if FIRST:
        inputs, outputs, taps = tree.channels, tree.hidden, tree.first_taps
    else:
        inputs, outputs, taps = tree.hidden, tree.channels, tree.second_taps
    level, place, extra = tile.level, tile.place, tree.second_taps - 1 if FIRST else 0
    branch = layout.branch_of(tree, level, stage, tile.half).to(tl.int64)
    filters = weight + ((branch * tree.groups + tile.group) * outputs * inputs + tile.row) * taps
    stride, places = (
        layout.row_size(tree, extra),
        layout.half_length(tree, level, tile.half) + extra,
    )
    grads = source + tile.group * outputs * stride
    grads += layout.offset(tree, level, extra, tile.half, tile.sample, place)
    has_weight, has_input = layout.worked(tree, tile, stage)
    total = tl.zeros([tile.row.shape[0], tree.positions], tl.float32)
    for tap in range(taps):
        reached = has_input & (place >= tap) & (place - tap < places)
        left, right = (filters + tap, has_weight, inputs * taps), (grads - tap, reached, stride)
        total = add_product(total, left, right, outputs, tree.depth, tree.precision)
    return total


@triton.jit
def _unnarrow(
    tree: tl.tuple,
    tile: tl.tuple,
    stage: tl.tensor,
    grad_branches: tl.tensor,
    w2: tl.tensor,
    hidden: tl.tensor,
    grad_hidden: tl.tensor,
    dropout: tl.tuple,
) -> None:
    """Back through the second convolution, dropout and the leaky ReLU."""
    total = _transposed(tree, tile, stage, grad_branches, w2, False)
    at = layout.own_offset(tree, tile, tree.second_taps - 1, tree.hidden)
    inside = tile.used & tile.exists
    total = tl.where(tl.load(hidden + at, inside, other=0.0) > 0, total, 0.01 * total)
    if dropout is not None:
        branch = layout.branch_of(tree, tile.level, stage, tile.half)
        packed_row = (branch * tree.groups + tile.group) * tree.hidden + tile.row
        total *= dropout_factor(dropout, tile.sample, packed_row, tile.place)
    tl.store(grad_hidden + at, total, inside)
