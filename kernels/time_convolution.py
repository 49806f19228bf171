"""time_convolution: implicit matrix products over (sample, step) rows.

The gradient of x is the same kernel with the weights transposed and the taps' offsets negated.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import add_product, address, kernel, load, store, view

from tsfast.declarations.time_convolution import Arguments, Outputs

_ROWS = 64


@kernel
def _convolve(
    x: tl.tuple,
    weight: tl.tuple,
    bias: tl.tensor,
    y: tl.tuple,
    rows: tl.tensor,
    length: tl.tensor,
    channels: tl.tensor,
    maps: tl.tensor,
    taps: tl.tensor,
    first_offset: tl.tensor,
    dilation: tl.tensor,
    ROWS: tl.constexpr,
    MAPS: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    tiles = tl.cdiv(maps, MAPS)
    row = tl.program_id(0) // tiles * ROWS + tl.arange(0, ROWS)
    m = tl.program_id(0) % tiles * MAPS + tl.arange(0, MAPS)
    sample, t = row // length, row % length
    total = tl.zeros([ROWS, MAPS], tl.float32)
    for tap in range(taps):
        at = t + first_offset + tap * dilation
        inside = (row < rows) & (at >= 0) & (at < length)
        inputs, filters = address(x, sample, at, 0), address(weight, m, 0, tap)
        total = add_product(
            total, inputs, inside, x[3], filters, m < maps, ~weight[2], channels, DEPTH, PRECISION
        )
    if bias is not None:
        total += tl.load(bias + m, m < maps, other=0.0)[None, :]
    store(
        y,
        sample[:, None],
        t[:, None],
        m[None, :],
        total,
        (row < rows)[:, None] & (m < maps)[None, :],
    )


@kernel
def _weight_gradient(
    x: tl.tuple,
    grad_y: tl.tuple,
    partials: tl.tuple,
    splits: tl.tensor,
    rows: tl.tensor,
    length: tl.tensor,
    fan_in: tl.tensor,
    maps: tl.tensor,
    taps: tl.tensor,
    first_offset: tl.tensor,
    dilation: tl.tensor,
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Column `fan_in` multiplies by ones, which gives the bias's gradient."""
    split, tile, across = tl.program_id(0) % splits, tl.program_id(0) // splits, fan_in // TILE + 1
    m = (tile // across * TILE + tl.arange(0, TILE))[:, None]
    column = (tile % across * TILE + tl.arange(0, TILE))[None, :]
    c, offset = column // taps, first_offset + column % taps * dilation
    total = tl.zeros([TILE, TILE], tl.float32)
    for first in range(split * DEPTH, rows, splits * DEPTH):
        row = first + tl.arange(0, DEPTH)
        sample, t = row // length, row % length
        g = load(grad_y, sample[None, :], t[None, :], m, (row < rows)[None, :] & (m < maps))
        at = t[:, None] + offset
        inside = (row < rows)[:, None] & (column < fan_in) & (at >= 0) & (at < length)
        inputs = tl.where(column == fan_in, 1.0, load(x, sample[:, None], at, c, inside))
        total = tl.dot(g, inputs, total, input_precision=PRECISION)
    store(partials, split, m, column, total, (m < maps) & (column <= fan_in))


def _apply(
    x: Tensor, weight: Tensor, bias: Any, y: Tensor, first_offset: int, dilation: int
) -> None:
    (batch, length, channels), (maps, _, taps) = x.shape, weight.shape
    is_wide = min(channels, maps) >= common.MIN_DOT_SIZE
    width = common.block(maps, 4, 32)
    common.launch(
        *(_convolve, triton.cdiv(batch * length, _ROWS) * triton.cdiv(maps, width)),
        *(view(x), view(weight), bias, view(y), batch * length, length, channels, maps, taps),
        *(first_offset, dilation),
        ROWS=_ROWS,
        MAPS=width,
        num_warps=8,
        DEPTH=common.MIN_DOT_SIZE if is_wide else 1,
        PRECISION=common.dot_precision(),
    )


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    x, weight, bias, dilation = args
    _apply(x, weight, bias, outputs.y, -(dilation * (weight.shape[2] - 1) // 2), dilation)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    x, weight, _, dilation = args
    (batch, length, channels), (maps, _, taps) = x.shape, weight.shape
    before, fan_in = dilation * (taps - 1) // 2, channels * taps
    if grads.x is not None:
        _apply(incoming.y, weight.transpose(0, 1), None, grads.x, before, -dilation)
    if grads.weight is None and grads.bias is None:
        return
    tiles = triton.cdiv(maps, 32) * (fan_in // 32 + 1)
    splits = common.splits_for(tiles, triton.cdiv(batch * length, 128))
    partials = common.floats(x, splits, maps, fan_in + 1)
    common.launch(
        *(_weight_gradient, tiles * splits, view(x), view(incoming.y), view(partials), splits),
        *(batch * length, length, fan_in, maps, taps, -before, dilation),
        TILE=32,
        DEPTH=16,
        PRECISION=common.dot_precision(),
    )
    common.sum_weight_gradients(partials, grads.weight, grads.bias)
