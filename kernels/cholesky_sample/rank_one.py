"""Rank 1, as scans along n. With t_i = 1 + sum_{j < i} u_j² / d_j,

    D_i = sqrt(d_i + u_i² / t_i)      w_i = u_i / (t_i D_i)      S_i = sum_{j < i} w_j noise_j
    y_i = mean_i + D_i noise_i + u_i S_i.

The scans are in float64. Forward saves t and S, and backward scans from the end.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, kernel, load, store, view
from tsfast.kernels.cholesky_sample.problem import DRAWS, diag_of, draw_tile

from tsfast.declarations.cholesky_sample import Arguments

_BLOCK = tl.constexpr(64)


@triton.jit
def _exclusive(values: tl.tensor, carry: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The sums before each entry of a row, and the next carry."""
    wide = values.to(tl.float64)
    return (carry + (tl.cumsum(wide, 1) - wide)).to(tl.float32), carry + tl.sum(
        wide, 1, keep_dims=True
    )


@triton.jit
def _entries(u: tl.tensor, diag: tl.tensor, t: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    diagonal = tl.sqrt(diag + u * u / t)
    return diagonal, u / (t * diagonal)


@kernel
def _sample(
    problem: tl.tuple,
    y: tl.tuple,
    totals: tl.tuple,
    sums: tl.tuple,
    size: tl.tensor,
    draws: tl.tensor,
) -> None:
    item, k = draw_tile(draws)
    t_carry, carry = tl.full([1, 1], 1.0, tl.float64), tl.zeros([DRAWS, 1], tl.float64)
    for first in range(0, size, _BLOCK):
        i = first + tl.arange(0, _BLOCK)[None, :]
        u, diag = load(problem[1], item, i, 0, i < size), diag_of(problem, item, i, i < size)
        t, t_carry = _exclusive(u * u / diag, t_carry)
        diagonal, gain = _entries(u, diag, t)
        inside = (k < draws) & (i < size)
        noise = load(problem[2], item, k, i, inside)
        before, carry = _exclusive(gain * noise, carry)
        mean = load(problem[0], item, 0, i, i < size)
        store(y, item, k, i, mean + diagonal * noise + u * before, inside)
        store(sums, item, k, i, before, inside)
        store(totals, item, 0, i, t, (i < size) & (tl.min(k) == 0))


@kernel
def _draws_backward(
    problem: tl.tuple,
    grad_y: tl.tuple,
    grad_noise: tl.tuple,
    totals: tl.tuple,
    sums: tl.tuple,
    partials: tl.tuple,
    size: tl.tensor,
    draws: tl.tensor,
) -> None:
    """`partials` get these draws' shares of the gradients of mean, D, w, and u where it meets S."""
    item, k = draw_tile(draws)
    carry, own = tl.zeros([DRAWS, 1], tl.float64), tl.program_id(0)
    for done in range(0, size, _BLOCK):
        i = size - 1 - done - tl.arange(0, _BLOCK)[None, :]
        u, diag = load(problem[1], item, i, 0, i >= 0), diag_of(problem, item, i, i >= 0)
        diagonal, gain = _entries(u, diag, tl.where(i >= 0, load(totals, item, 0, i, i >= 0), 1.0))
        inside = (k < draws) & (i >= 0)
        g, noise = load(grad_y, item, k, i, inside), load(problem[2], item, k, i, inside)
        after, carry = _exclusive(g * u, carry)
        store(grad_noise, item, k, i, g * diagonal + gain * after, inside)
        store(partials, own, 0, i, tl.sum(g, 0, keep_dims=True), i >= 0)
        store(partials, own, 1, i, tl.sum(g * noise, 0, keep_dims=True), i >= 0)
        store(partials, own, 2, i, tl.sum(after * noise, 0, keep_dims=True), i >= 0)
        store(
            partials,
            own,
            3,
            i,
            tl.sum(g * load(sums, item, k, i, inside), 0, keep_dims=True),
            i >= 0,
        )


@kernel
def _factor_backward(
    problem: tl.tuple,
    grads: tl.tuple,
    totals: tl.tuple,
    partials: tl.tuple,
    size: tl.tensor,
    tiles: tl.tensor,
) -> None:
    item, carry = tl.program_id(0), tl.zeros([1, 1], tl.float64)
    for done in range(0, size, _BLOCK):
        i = size - 1 - done - tl.arange(0, _BLOCK)[None, :]
        zeros = tl.zeros([1, _BLOCK], tl.float32)
        grad_mean, grad_diagonal, grad_gain, grad_u = zeros, zeros, zeros, zeros
        for tile in range(item * tiles, (item + 1) * tiles):
            grad_mean += load(partials, tile, 0, i, i >= 0)
            grad_diagonal += load(partials, tile, 1, i, i >= 0)
            grad_gain += load(partials, tile, 2, i, i >= 0)
            grad_u += load(partials, tile, 3, i, i >= 0)
        u, diag = load(problem[1], item, i, 0, i >= 0), diag_of(problem, item, i, i >= 0)
        t = tl.where(i >= 0, load(totals, item, 0, i, i >= 0), 1.0)
        diagonal, gain = _entries(u, diag, t)
        grad_diagonal -= grad_gain * gain / diagonal
        after, carry = _exclusive(-(grad_gain + grad_diagonal * u / 2) * gain / t, carry)
        grad_u += grad_gain / (t * diagonal) + grad_diagonal * gain + 2 * after * u / diag
        store(grads[0], item, 0, i, grad_mean, i >= 0)
        store(grads[1], item, i, 0, grad_u, i >= 0)
        store(
            grads[3],
            item,
            0,
            i,
            grad_diagonal / (2 * diagonal) - after * (u / diag) * (u / diag),
            i >= 0,
        )


def saved_buffers(args: Arguments) -> list[Buffer]:
    """The running totals, and each draw's running sums."""
    count, draws, size = args.noise.shape
    return [((count, 1, size), torch.float32), ((count, draws, size), torch.float32)]


def forward(args: Arguments, problem: Any, outputs: Any, saved: Any) -> None:
    count, draws, size = args.noise.shape
    programs = count * triton.cdiv(draws, DRAWS.value)
    common.launch(
        _sample, programs, problem, outputs[0], *map(view, saved or (None, None)), size, draws
    )


def backward(args: Arguments, problem: Any, grad_y: Any, grads: Any, saved: Any) -> None:
    (count, draws, size), (totals, sums) = args.noise.shape, map(view, saved)
    tiles = triton.cdiv(draws, DRAWS.value)
    partials = view(common.floats(args.mean, count * tiles, 4, size))
    common.launch(
        _draws_backward,
        count * tiles,
        problem,
        grad_y,
        grads[2],
        totals,
        sums,
        partials,
        size,
        draws,
    )
    common.launch(_factor_backward, count, problem, tuple(grads), totals, partials, size, tiles)
