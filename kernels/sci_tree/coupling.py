"""What a stage does at each position apart from its products, forward and backward.

Backward, a stage leaves the gradient of its input in two parts: `direct`, through the coupling, and
`padded`, through the branch and still with the padding's margins. Whoever reads them adds them up.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._math import dropout_factor, tanh
from tsfast.kernels._tape import kernel
from tsfast.kernels.sci_tree import layout
from tsfast.kernels.sci_tree.layout import AFFINE, NONE, at, own


class Forward(NamedTuple):
    """A stage's `Halves`. The last three are None unless a later launch reads them."""

    state: Any
    result: Any
    deeper: Any  # 1 if the result is laid out for the next level, or else 0.
    copies: Any  # 1 in the first stage, whose state is the caller's tensor.
    copy: Any
    branches: Any
    hidden: Any


class Later(NamedTuple):
    """What the next stage has left, or the incoming gradient alone."""

    direct: Any
    padded: Any
    has_padded: Any
    level: Any


class Backward(NamedTuple):
    state: Any
    branches: Any
    hidden: Any
    direct: Any  # These and the rest are gradients.
    padded: Any
    grad_branches: Any  # Before tanh.
    grad_hidden: Any


@triton.jit
def through_relu(
    tree: tl.tuple, tile: tl.tuple, h: tl.tensor, x: tl.tensor, by: tl.tensor, dropout: tl.tuple
) -> tl.tensor:
    """`x` times the slope of the leaky ReLU at `by`, and the dropout mask."""
    x = tl.where(by > 0, x, 0.01 * x)
    if dropout is not None:
        x *= dropout_factor(dropout, tile.sample, tile.filters * tree.hidden + h, tile.place)
    return x


@triton.jit
def own_input(
    tree: tl.tuple, tile: tl.tuple, state: tl.tuple, c: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    pointers = layout.input_at(tree, tile, state, c, tile.half, tile.place)
    return tl.load(pointers, inside, other=0.0).to(tl.float32)


@triton.jit
def couple(
    tree: tl.tuple,
    tile: tl.tuple,
    buffers: tl.tuple,
    c: tl.tensor,
    x: tl.tensor,
    total: tl.tensor,
    inside: tl.tensor,
) -> None:
    """From the half's input `x` and its branch before tanh."""
    value = tanh(total)
    if buffers.branches is not None:
        tl.store(own(buffers.branches, tile, c, tree.channels), value, inside)
        if buffers.copies > 0:
            tl.store(own(buffers.copy, tile, c, tree.channels), x, inside)
    if tree.coupling == AFFINE:
        shifted = x + layout.sign_of(tree, tile) * value
        value = tl.where(tile.stage == 0, x * tl.exp(value), shifted)
    elif tree.coupling != NONE:
        value = tl.where(layout.is_active(tree, tile), x + layout.sign_of(tree, tile) * value, x)
    half = tile.half + ((tile.place & buffers.deeper) << (tile.level + 1))
    channel, place = tile.group * tree.channels + c, tile.place >> buffers.deeper
    inside &= (tile.stage == 0) | (layout.time_of(tile) < tree.length)
    tl.store(at(buffers.result, channel, half, tile.sample, place), value, inside)


@triton.jit
def _gathered(tree: tl.tuple, later: tl.tuple, where: tl.tuple, inside: tl.tensor) -> tl.tensor:
    channel, sample, t = where
    MARGIN: tl.constexpr = tree.first_taps + tree.second_taps - 2
    half, place = t & ((2 << later.level) - 1), t >> (later.level + 1)
    total = tl.load(at(later.direct, channel, half, sample, place), inside, other=0.0)
    inside &= later.has_padded > 0
    reader = layout.source_half(tree, later.level, half)
    middle = at(later.padded, channel, reader, sample, place) + MARGIN // 2
    total = total.to(tl.float32) + tl.load(middle, inside, other=0.0)
    is_first, is_last = place == 0, place == layout.half_length(tree, later.level, half) - 1
    for step in tl.static_range(1, MARGIN - MARGIN // 2 + 1):
        total += tl.load(middle + step, inside & is_last, other=0.0)
        if step <= MARGIN // 2:
            total += tl.load(middle - step, inside & is_first, other=0.0)
    return total


@triton.jit
def _result_gradient(
    tree: tl.tuple,
    tile: tl.tuple,
    later: tl.tuple,
    c: tl.tensor,
    inside: tl.tensor,
    ends: tl.tensor,
) -> tl.tensor:
    """If a level `ends` here, the next reads no phantom. It makes its own, from the step before."""
    t, channel, step = layout.time_of(tile), tile.group * tree.channels + c, 1 << later.level
    inside &= ~ends | (t < tree.length)
    total = _gathered(tree, later, (channel, tile.sample, t), inside)
    if ends & (later.has_padded > 0) & (tree.length & (2 * step - 1) != 0):
        has_phantom = inside & (t & step == 0) & (t + step >= tree.length)
        total += _gathered(tree, later, (channel, tile.sample, t + step), has_phantom)
    return total


@triton.jit
def uncouple(
    tree: tl.tuple,
    tile: tl.tuple,
    later: tl.tuple,
    buffers: tl.tuple,
    c: tl.tensor,
    is_own: tl.tensor,
) -> tl.tensor:
    """The gradient of the branch before tanh, which is zero in the margin."""
    inside = tile.exists & (tile.place < tile.places) & (c < tree.channels)
    value = tl.load(own(buffers.branches, tile, c, tree.channels), inside, other=0.0)
    if tree.coupling == AFFINE:
        x = own_input(tree, tile, buffers.state, c, inside & (tile.stage == 0))
    g = _result_gradient(tree, tile, later, c, inside, tile.stage == 1)
    if tree.coupling == NONE:
        grad_value, g = g, tl.zeros_like(g)
    else:
        grad_value = g * layout.sign_of(tree, tile)
        if tree.coupling == AFFINE:
            g = tl.where(tile.stage == 0, g * tl.exp(value), g)
            grad_value = tl.where(tile.stage == 0, g * x, grad_value)
    grad_value *= 1 - value * value
    tl.store(own(buffers.direct, tile, c, tree.channels), g, inside & is_own)
    tl.store(own(buffers.grad_branches, tile, c, tree.channels), grad_value, inside & is_own)
    return grad_value


@kernel
def collect(
    later: tl.tuple,
    grad_x: tl.tuple,
    tree: tl.tuple,
    tiling: tl.tuple,
    ROWS: tl.constexpr,
    POSITIONS: tl.constexpr,
) -> None:
    """The gradient of the tree's input, from what its first stage has left."""
    tile, down, is_own = layout.own_tile(tree, tiling, POSITIONS)
    c = down * ROWS + tl.arange(0, ROWS)[:, None]
    inside = is_own & (layout.time_of(tile) < tree.length) & (c < tree.channels)
    total = _result_gradient(tree, tile, later, c, inside, tile.stage == 0)
    tl.store(own(grad_x, tile, c, tree.channels), total, inside)
