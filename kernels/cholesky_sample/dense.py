"""Small matrices: a program keeps a few in registers, and eliminates one column at a time.

The backward pass undoes the elimination from the last column. With l the column, A the symmetric
gradient of the columns after it, and b = dL[:, j] - 2 A l, column j of A is b / (2 l_j) below the
diagonal and (b_j - sum_{i > j} b_i l_i / l_j) / (2 l_j) on it.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, load, store, view
from tsfast.kernels._tape import kernel
from tsfast.kernels.cholesky_sample.problem import as_rows, diag_of, problem_of

from tsfast.declarations.cholesky_sample import Arguments, Outputs

_EPS = tl.constexpr(2.0**-23)
# A pivot this far below its diagonal entry has lost 8 bits, and is taken again in float64.
_CANCELLATION = tl.constexpr(2.0**-8)
_AT_ONCE = tl.constexpr(4)  # So many loads share one wait.


@triton.jit
def _axes(ITEMS: tl.constexpr, SIZE: tl.constexpr) -> tuple[tl.tensor, ...]:
    item = (tl.program_id(0) * ITEMS + tl.arange(0, ITEMS))[:, None, None]
    return item, tl.arange(0, SIZE)[None, :, None], tl.arange(0, SIZE)[None, None, :]


@triton.jit
def _eliminate(
    matrix: tl.tensor, least: tl.tensor, size: tl.tensor, i: tl.tensor, j: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The lower factor, and from 1 the first pivot that is not above `least`, or else 0."""
    failed = tl.zeros([matrix.shape[0], 1, 1], tl.int32)
    for k in range(size):
        column = tl.sum(tl.where(j == k, matrix, 0.0), 2, keep_dims=True)
        row = tl.sum(tl.where(i == k, matrix, 0.0), 1, keep_dims=True)
        pivot = tl.sum(tl.where(i == k, column, 0.0), 1, keep_dims=True)
        bound = tl.sum(tl.where(i == k, least, 0.0), 1, keep_dims=True)
        failed = tl.where((failed == 0) & ~(pivot > bound), k + 1, failed)
        root = tl.sqrt(pivot)
        column = tl.where(i == k, root, column * (1 / root))
        matrix = tl.where((i > k) & (j > k), matrix - column * (row * (1 / root)), matrix)
        matrix = tl.where(j == k, column, matrix)
    lower = tl.where((i >= j) & (i < size), matrix, 0.0).to(tl.float32)
    return tl.where(failed > 0, float("nan"), lower), failed


@triton.jit
def _covariance(
    problem: tl.tuple,
    diag: tl.tensor,
    axes: tl.tuple,
    rows: tl.tensor,
    columns: tl.tensor,
    rank: tl.tensor,
) -> tl.tensor:
    """In the dtype of `diag`."""
    item, i, j = axes
    matrix = tl.where(i == j, diag, 0.0)
    for done in range(0, rank, _AT_ONCE):
        for more in tl.static_range(_AT_ONCE):
            k = done + more
            left = load(problem.factor, item, i, k, rows & (k < rank)).to(diag.dtype)
            matrix += left * load(problem.factor, item, j, k, columns & (k < rank))
    return matrix


@kernel
def _sample(
    problem: tl.tuple,
    y: tl.tuple,
    report: tl.tuple,
    saved: tl.tuple,
    count: tl.tensor,
    size: tl.tensor,
    rank: tl.tensor,
    draws: tl.tensor,
    ITEMS: tl.constexpr,
    SIZE: tl.constexpr,
) -> None:
    """With `report`, the second input is the covariance itself."""
    item, i, j = _axes(ITEMS, SIZE)
    rows, columns = (item < count) & (i < size), (item < count) & (j < size)
    if report is None:
        diag = diag_of(problem, item, i, rows)
        matrix = _covariance(problem, diag, (item, i, j), rows, columns, rank)
        entries = tl.sum(tl.where(i == j, matrix, 0.0), 2, keep_dims=True)
        lower, failed = _eliminate(matrix, entries * _CANCELLATION, size, i, j)
        if tl.max(tl.where(entries == entries, failed, 0)) > 0:  # No precision mends a NaN.
            wide = _covariance(problem, diag.to(tl.float64), (item, i, j), rows, columns, rank)
            lower, failed = _eliminate(wide, entries * 0, size, i, j)
    else:
        given = (
            load(problem.factor, item, i, j, rows & columns)
            + load(problem.factor, item, j, i, rows & columns)
        ) / 2
        entries = tl.where(rows, load(problem.factor, item, i, i, rows), 1.0).to(tl.float64)
        scale = tl.sum(tl.where(rows, tl.abs(entries), 0.0), 1, keep_dims=True) / size
        step, jitter = tl.where(scale > 0, scale, 1.0) / 1e6, tl.zeros_like(scale)
        lower, failed, attempt = given, tl.full([ITEMS, 1, 1], 1, tl.int32), 0
        while (attempt < 5) & (tl.max(failed) > 0):
            if attempt > 0:
                jitter = tl.where(failed > 0, step, jitter)
                step *= 10
            shifted = tl.where(i == j, entries + jitter, given.to(tl.float64))
            lower, failed = _eliminate(shifted, (entries + jitter) * _EPS, size, i, j)
            attempt += 1
        store(report, item, 0, 0, jitter, item < count)
        store(report, item, 0, 1, failed, item < count)
    store(saved, item, j, i, lower, rows & columns)  # Transposed, so that columns are contiguous.
    mean = load(problem.mean, item, 0, i, rows)
    for k in range(draws):
        spread = tl.sum(lower * load(problem.noise, item, k, j, columns), 2, keep_dims=True)
        store(y, item, k, i, mean + spread, rows)


@kernel
def _sample_backward(
    problem: tl.tuple,
    grad_y: tl.tuple,
    grads: tl.tuple,
    saved: tl.tuple,
    count: tl.tensor,
    size: tl.tensor,
    rank: tl.tensor,
    draws: tl.tensor,
    IS_COVARIANCE: tl.constexpr,
    ITEMS: tl.constexpr,
    SIZE: tl.constexpr,
) -> None:
    item, i, j = _axes(ITEMS, SIZE)
    rows, columns = (item < count) & (i < size), (item < count) & (j < size)
    lower = load(saved, item, j, i, rows & columns)
    grad_lower, grad_mean = tl.zeros_like(lower), tl.zeros([ITEMS, SIZE, 1], tl.float32)
    for k in range(draws):
        g = load(grad_y, item, k, i, rows)
        grad_mean += g
        grad_lower += g * load(problem.noise, item, k, j, columns)
        store(grads.noise, item, k, j, tl.sum(g * lower, 1, keep_dims=True), columns)
    store(grads.mean, item, 0, i, grad_mean, rows)
    if grads.factor is not None or grads.diag is not None:
        total = tl.zeros_like(lower)
        for done in range(size):
            k = size - 1 - done
            across, down = load(saved, item, k, j, columns), load(saved, item, k, i, rows)
            inverse = 1 / tl.where(item < count, load(saved, item, k, k, item < count), 1.0)
            b = tl.sum(tl.where(j == k, grad_lower, 0.0) - 2 * total * across, 2, keep_dims=True)
            weights = tl.where(i == k, 1.0, -down * inverse)
            own = tl.sum(tl.where(i >= k, b * weights, 0.0), 1, keep_dims=True)
            column = tl.where(i == k, own, tl.where(i > k, b, 0.0)) * (inverse / 2)
            total = tl.where(j == k, column, tl.where(i == k, tl.permute(column, [0, 2, 1]), total))
        if IS_COVARIANCE:
            store(grads.factor, item, i, j, total, rows & columns)
        else:
            store(
                grads.diag,
                item,
                0,
                i,
                tl.sum(tl.where(i == j, total, 0.0), 2, keep_dims=True),
                rows,
            )
            if grads.factor is not None:
                for k in range(rank):
                    product = tl.sum(
                        total * load(problem.factor, item, j, k, columns), 2, keep_dims=True
                    )
                    store(grads.factor, item, i, k, 2 * product, rows)


def _launch(function: Any, args: Arguments, **arguments: Any) -> None:
    (count, size, rank), draws = args.factor.shape, args.noise.shape[1]
    padded = common.block(size, 8, 64)
    items = max(256 // padded**2, 1)
    function(
        triton.cdiv(count, items),
        problem=problem_of(args),
        count=count,
        size=size,
        rank=rank,
        draws=draws,
        ITEMS=items,
        SIZE=padded,
        num_warps=1 if padded <= 16 else 4 if padded == 32 else 8,
        **arguments,
    )


def saved_buffers(args: Arguments) -> list[Buffer]:
    """The factor."""
    count, size, _ = args.factor.shape
    return [((count, size, size), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    factor = view(saved[0] if saved else None)
    _launch(_sample, args, y=view(outputs.draws), report=as_rows(outputs.report), saved=factor)


def backward(args: Arguments, grad_y: Tensor, saved: Sequence[Tensor], grads: Arguments) -> None:
    views = {"grad_y": view(grad_y), "grads": problem_of(grads), "saved": view(saved[0])}
    _launch(_sample_backward, args, **views, IS_COVARIANCE=args.path == "covariance")
