"""time_convolution: implicit matrix products over (sample, step) rows.

The gradient of x is the same kernel with the weights transposed and the taps' offsets negated.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import address, inner_stride, load, rows_of, store, view
from tsfast.kernels._math import add_product, dot, dot_precision
from tsfast.kernels._sums import add_up, weight_and_bias
from tsfast.kernels._tape import kernel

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
    row = tl.program_id(0) // tiles * ROWS + tl.arange(0, ROWS)[:, None]
    m = tl.program_id(0) % tiles * MAPS + tl.arange(0, MAPS)[None, :]
    sample, t, used = row // length, row % length, m < maps
    total = tl.zeros([ROWS, MAPS], tl.float32)
    for tap in range(taps):
        at = t + first_offset + tap * dilation
        inside = (row < rows) & (at >= 0) & (at < length)
        inputs = address(x, sample, at, 0), inside, inner_stride(x)
        filters = address(weight, m, 0, tap), used, weight.middle
        total = add_product(total, inputs, filters, channels, DEPTH, PRECISION)
    if bias is not None:
        total += tl.load(bias + m, used, other=0.0)
    store(y, sample, t, m, total, (row < rows) & used)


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
        total = dot(g, inputs, total, PRECISION)
    store(partials, split, m, column, total, (m < maps) & (column <= fan_in))


def _apply(
    x: Tensor, weight: Tensor, bias: Any, y: Tensor, first_offset: int, dilation: int
) -> None:
    (batch, length, channels), (maps, _, taps) = x.shape, weight.shape
    is_wide = min(channels, maps) >= common.MIN_DOT_SIZE
    width = common.block(maps, 4, 32)
    _convolve(
        triton.cdiv(batch * length, _ROWS) * triton.cdiv(maps, width),
        x=rows_of(x),
        weight=view(weight),
        bias=bias,
        y=rows_of(y),
        rows=batch * length,
        length=length,
        channels=common.in_vectors(channels, channels),
        maps=common.in_vectors(maps, maps),
        taps=taps,
        first_offset=first_offset,
        dilation=dilation,
        ROWS=_ROWS,
        MAPS=width,
        DEPTH=common.MIN_DOT_SIZE if is_wide else 1,
        PRECISION=dot_precision(),
        num_warps=8,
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
    partials = common.floats(splits, maps, fan_in + 1)
    _weight_gradient(
        tiles * splits,
        x=view(x),
        grad_y=rows_of(incoming.y),
        partials=view(partials),
        splits=splits,
        rows=batch * length,
        length=length,
        fan_in=fan_in,
        maps=common.in_vectors(maps, maps),
        taps=taps,
        first_offset=-before,
        dilation=dilation,
        TILE=32,
        DEPTH=16,
        PRECISION=dot_precision(),
    )
    add_up(weight_and_bias(partials, grads.weight, grads.bias))
