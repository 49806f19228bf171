"""A layer's products, with what comes before and after them in the same launch.

A matrix is a view of `[sample, step, feature]`, whose rows are all samples' steps. A layer may have
several weights: one for each tap, which reads rows further along, or one for each step's cluster.

The right side of `tl.dot` is always loaded with its threads along its columns. Otherwise they all
meet in one bank of shared memory.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import address, divided, load, store
from tsfast.kernels._math import dot, dropout_factor, gelu
from tsfast.kernels._tape import kernel

IDENTITY, RELU, GELU = (tl.constexpr(activation) for activation in range(3))
_DEPTH = tl.constexpr(32)


class Operand(NamedTuple):
    """`(base + term) * factor`."""

    base: Any
    term: Any = None
    factor: Any = None


class Epilogue(NamedTuple):
    """`result = drop(activation(product + bias + addend)) * factor + shift`."""

    result: Any
    bias: Any = None
    addend: Any = None
    factor: Any = None
    shift: Any = None
    total: Any = None  # It gets the argument of the activation,
    slope: Any = None  # and this the slope of the activation and the dropout.
    dropout: Any = None
    site: Any = 0  # Which of the seed's masks it is.


class Shape(NamedTuple):
    rows: Any
    steps: Any  # A `Divisor`.
    inputs: Any
    outputs: Any
    weights: Any  # How many there are.
    taps: Any  # The first one's offset and the dilation, or None.
    clusters: Any  # That of each sample, or None.
    precision: Any


class WeightGradient(NamedTuple):
    x: Any
    weight: Any  # A view of `[which, output, input]` in the first of the splits.
    bias: Any
    split_size: Any  # Of a weight's share.
    span: Any  # The rows of a split.


@triton.jit
def _read(
    operand: tl.tuple, i: tl.tensor, j: tl.tensor, k: tl.tensor, mask: tl.tensor
) -> tl.tensor:
    value = load(operand.base, i, j, k, mask)
    if operand.term is not None:
        value += load(operand.term, i, j, k, mask)
    if operand.factor is not None:
        value *= load(operand.factor, i, j, k, mask)
    return value


@triton.jit
def _left(operand: tl.tuple, rows: tl.tuple, feature: tl.tensor, features: tl.tensor) -> tl.tensor:
    """`[rows, features]`, with the threads along whichever is adjacent in memory."""
    sample, step, exists = rows
    if len(operand.base) == 5:
        mask = exists[None, :] & (feature < features)[:, None]
        tile = tl.trans(_read(operand, sample[None, :], step[None, :], feature[:, None], mask))
    else:
        mask = exists[:, None] & (feature < features)[None, :]
        tile = _read(operand, sample[:, None], step[:, None], feature[None, :], mask)
    return tile


@triton.jit
def _rows(shape: tl.tuple, row: tl.tensor, which: tl.tensor, SIGN: tl.constexpr) -> tl.tuple:
    """Those that a weight reads, or with a sign of -1 those that it is read by."""
    sample, step = divided(row, shape.steps)
    exists = row < shape.rows
    if shape.taps is not None:
        step += SIGN * (shape.taps[0] + which * shape.taps[1])
        exists &= (step >= 0) & (step < shape.steps.value)
    return sample, step, exists


@triton.jit
def _clusters(shape: tl.tuple, row: tl.tensor) -> tl.tensor:
    """Beyond the last for a row that does not exist, or whose cluster does not."""
    own = tl.load(shape.clusters + divided(row, shape.steps)[0], row < shape.rows, other=-1)
    return tl.where((own >= 0) & (own < shape.weights), own, shape.weights).to(tl.int32)


@triton.jit
def _add(
    total: tl.tensor,
    operands: tl.tuple,
    shape: tl.tuple,
    place: tl.tuple,
    which: tl.tensor,
    SIGN: tl.constexpr,
) -> tl.tensor:
    x, weight, depth, width = operands
    rows, column = _rows(shape, place[0], which, SIGN), place[1][None, :]
    for first in range(0, depth, _DEPTH):
        k = first + tl.arange(0, _DEPTH)
        right = load(weight, which, k[:, None], column, (k < depth)[:, None] & (column < width))
        total = dot(_left(x, rows, k, depth), right, total, shape.precision)
    return total


@triton.jit
def _finish(
    end: tl.tuple, shape: tl.tuple, place: tl.tuple, total: tl.tensor, ACTIVATION: tl.constexpr
) -> None:
    row, n, width = place
    i, j = divided(row, shape.steps)
    inside, which = (row < shape.rows) & (n < width), 0
    if shape.clusters is not None:
        which = _clusters(shape, row)
        total = tl.where(which < shape.weights, total, float("nan"))
    if end.bias is not None:
        total += tl.load(end.bias + which * width + n, (n < width) & (which < shape.weights))
    if end.addend is not None:
        total += load(end.addend, i, j, n, inside)
    store(end.total, i, j, n, total, inside)
    slope = tl.full(total.shape, 1.0, tl.float32)
    if ACTIVATION == GELU:
        total, slope = gelu(total)
    elif ACTIVATION == RELU:
        total, slope = tl.where(total <= 0, 0.0, total), tl.where(total <= 0, 0.0, 1.0)
    if end.dropout is not None:
        kept = dropout_factor(end.dropout, i, end.site, j * width + n)
        total, slope = total * kept, slope * kept
    if end.factor is not None:
        total *= load(end.factor, i, j, n, inside)
    if end.shift is not None:
        total += load(end.shift, i, j, n, inside)
    store(end.slope, i, j, n, slope, inside)
    store(end.result, i, j, n, total, inside)


@triton.jit
def _tile(
    operands: tl.tuple,
    end: tl.tuple,
    shape: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    SIGN: tl.constexpr,
    ACTIVATION: tl.constexpr,
) -> None:
    width = operands[3]
    across, total = tl.cdiv(width, COLUMNS), tl.zeros([ROWS, COLUMNS], tl.float32)
    row = tl.program_id(0) // across * ROWS + tl.arange(0, ROWS)
    column = tl.program_id(0) % across * COLUMNS + tl.arange(0, COLUMNS)
    if shape.clusters is not None:
        own = _clusters(shape, row)
        which = tl.min(own)
        while which < shape.weights:
            product = _add(tl.zeros_like(total), operands, shape, (row, column), which, SIGN)
            total = tl.where(own[:, None] == which, product, total)
            which = tl.min(tl.where(own > which, own, shape.weights))
    elif shape.taps is not None:
        for tap in range(shape.weights):
            total = _add(total, operands, shape, (row, column), tap, SIGN)
    elif operands[1] is not None:
        total = _add(total, operands, shape, (row, column), 0, SIGN)
    if len(end.result) == 5:
        _finish(end, shape, (row[None, :], column[:, None], width), tl.trans(total), ACTIVATION)
    else:
        _finish(end, shape, (row[:, None], column[None, :], width), total, ACTIVATION)


@kernel
def forward(
    x: tl.tuple,
    weight: tl.tuple,
    end: tl.tuple,
    shape: tl.tuple,
    ACTIVATION: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Without `x`, it is the epilogue alone."""
    _tile((x, weight, shape.inputs, shape.outputs), end, shape, ROWS, COLUMNS, 1, ACTIVATION)


@kernel
def backward(
    grad: tl.tuple,
    weight: tl.tuple,
    end: tl.tuple,
    wanted: tl.tuple,
    shape: tl.tuple,
    first_programs: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    FOR_WEIGHTS: tl.constexpr,
) -> None:
    """Given a `weight`, the first programs give x's gradient. The others give the weights'."""
    if weight is not None:
        if tl.program_id(0) < first_programs:
            operands = grad, weight, shape.outputs, shape.inputs
            _tile(operands, end, shape, ROWS, COLUMNS, -1, IDENTITY)
    if FOR_WEIGHTS:
        if tl.program_id(0) >= first_programs:
            _weight_tile(grad, wanted, shape, tl.program_id(0) - first_programs, OUTPUTS, COLUMNS)


@triton.jit
def _weight_tile(
    grad: tl.tuple,
    wanted: tl.tuple,
    shape: tl.tuple,
    program: tl.tensor,
    OUTPUTS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    across, down = tl.cdiv(shape.inputs, COLUMNS), tl.cdiv(shape.outputs, OUTPUTS)
    column, rest = program % across * COLUMNS + tl.arange(0, COLUMNS)[None, :], program // across
    n, rest = rest % down * OUTPUTS + tl.arange(0, OUTPUTS), rest // down
    which, split = rest % shape.weights, rest // shape.weights
    total, sums = tl.zeros([OUTPUTS, COLUMNS], tl.float32), tl.zeros([_DEPTH, OUTPUTS], tl.float32)
    for first in range(
        split * wanted.span, tl.minimum((split + 1) * wanted.span, shape.rows), _DEPTH
    ):
        row = first + tl.arange(0, _DEPTH)
        is_own, has_any = row < shape.rows, True
        if shape.clusters is not None:
            is_own = _clusters(shape, row) == which
            has_any = tl.max(is_own.to(tl.int32)) > 0
        if has_any:
            i, j, exists = _rows(shape, row, which, 1)
            inside = (exists & is_own)[:, None] & (column < shape.inputs)
            right = _read(wanted.x, i[:, None], j[:, None], column, inside)
            g = _left(grad, (i, divided(row, shape.steps)[1], is_own), n, shape.outputs)
            total = dot(tl.trans(g), right, total, shape.precision)
            sums += g
    if wanted.weight is not None:
        inside = (n < shape.outputs)[:, None] & (column < shape.inputs)
        pointers = address(wanted.weight, which, n[:, None], column)
        tl.store(pointers + split.to(tl.int64) * wanted.split_size, total, inside)
    if wanted.bias is not None:
        if (program % across == 0) & ((which == 0) | (shape.clusters is not None)):
            share = split if shape.clusters is None else rest
            tl.store(wanted.bias + share * shape.outputs + n, tl.sum(sums, 0), n < shape.outputs)
