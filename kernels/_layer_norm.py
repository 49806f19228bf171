"""A layer norm of the last axis. A program holds whole rows, and the backward pass norms again."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import block, divided, divisor, floats, load, splits_for, store, view
from tsfast.kernels._sums import Sums
from tsfast.kernels._tape import kernel

from tsfast.declarations import Affine


@kernel
def _norm(
    x: tl.tuple,
    weight: tl.tensor,
    bias: tl.tensor,
    incoming: tl.tuple,
    result: tl.tuple,
    shares: tl.tuple,
    rows: tl.tensor,
    steps: tl.tuple,
    width: tl.tensor,
    eps: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """With `incoming`, this is the backward pass."""
    n = tl.arange(0, WIDTH)[None, :]
    gain = tl.load(weight + n, n < width, other=0.0)
    grad_gain, grad_bias = tl.zeros([ROWS, WIDTH], tl.float32), tl.zeros([ROWS, WIDTH], tl.float32)
    for first in range(tl.program_id(0) * ROWS, rows, tl.num_programs(0) * ROWS):
        row = first + tl.arange(0, ROWS)[:, None]
        i, j = divided(row, steps)
        inside = (row < rows) & (n < width)
        value, g = load(x, i, j, n, inside), load(incoming, i, j, n, inside)
        value = tl.where(inside, value - tl.sum(value, 1, keep_dims=True) / width, 0.0)
        scale = 1 / tl.sqrt(tl.sum(value * value, 1, keep_dims=True) / width + eps)
        value = tl.where(inside, value * scale, 0.0)
        if incoming is None:
            value *= gain
            if bias is not None:
                value += tl.load(bias + n, n < width)
        else:
            grad_gain, grad_bias, g = grad_gain + g * value, grad_bias + g, g * gain
            mean, along = tl.sum(g, 1, keep_dims=True), tl.sum(g * value, 1, keep_dims=True)
            value = (g - (mean + value * along) / width) * scale
        store(result, i, j, n, value, inside)
    store(shares, tl.program_id(0), 0, n, tl.sum(grad_gain, 0, keep_dims=True), n < width)
    store(shares, tl.program_id(0), 1, n, tl.sum(grad_bias, 0, keep_dims=True), n < width)


def _run(x: Tensor, norm: Affine, eps: float, incoming: Tensor | None, result: Tensor) -> Any:
    batch, steps, width = x.shape
    lanes = block(width, 16, 4096)
    rows = max(512 // lanes, 1)
    programs, shares = triton.cdiv(batch * steps, rows), None
    if incoming is not None:
        programs = splits_for(1, programs)
        shares = floats(programs, 2, width)
    _norm(
        programs,
        x=view(x),
        weight=norm.weight,
        bias=norm.bias,
        incoming=view(incoming),
        result=view(result),
        shares=view(shares),
        rows=batch * steps,
        steps=divisor(steps),
        width=width,
        eps=float(eps),
        ROWS=rows,
        WIDTH=lanes,
        num_warps=4 if lanes <= 1024 else 8,
    )
    return shares


def forward(x: Tensor, norm: Affine, eps: float, y: Tensor) -> None:
    _run(x, norm, eps, None, y)


def backward(
    x: Tensor, norm: Affine, eps: float, grad: Tensor, grad_x: Tensor, wanted: Any
) -> Sums:
    shares = _run(x, norm, eps, grad, grad_x)
    return [(wanted.weight, shares[:, :1]), (wanted.bias, shares[:, 1:])]
