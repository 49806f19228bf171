"""Rank 1, as scans along n. With t_i = 1 + sum_{j < i} u_j² / d_j,

    D_i = sqrt(d_i + u_i² / t_i)      w_i = u_i / (t_i D_i)      S_i = sum_{j < i} w_j noise_j
    y_i = mean_i + D_i noise_i + u_i S_i.

Forward saves t and S, and backward scans from the end. A long n is cut into stretches, a program
each. Then each scan first takes a launch that only leaves the stretches' totals, as one more phase.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, load, store, view
from tsfast.kernels._math import add_compensated
from tsfast.kernels._tape import kernel
from tsfast.kernels.cholesky_sample.problem import DRAWS, diag_of, draw_tile, problem_of

from tsfast.declarations.cholesky_sample import Arguments, Outputs

_BLOCK, _MOST_STRETCHES = tl.constexpr(128), tl.constexpr(128)
_BLOCK_INSTRUCTIONS = 1000


@triton.jit
def _stretch(size: tl.tensor, stretches: tl.tensor) -> tuple[tl.tensor, ...]:
    """This program's unit and stretch, and where that begins and ends."""
    span, stretch = tl.cdiv(tl.cdiv(size, _BLOCK), stretches) * _BLOCK, tl.program_id(0) % stretches
    begin = stretch * span
    return tl.program_id(0) // stretches, stretch, begin, tl.minimum(begin + span, size)


@triton.jit
def _carried(
    totals: tl.tuple, unit: tl.tensor, rows: tl.tensor, stretch: tl.tensor, is_known: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The sum of the earlier stretches, for a column of rows, as a compensated sum."""
    earlier = tl.arange(0, _MOST_STRETCHES)[None, :]
    total = load(totals, unit, rows, earlier, (earlier < stretch) & is_known)
    total = tl.sum(total, 1, keep_dims=True)
    return total, tl.zeros_like(total)


@triton.jit
def _exclusive(values: tl.tensor, carry: tl.tuple) -> tuple[tl.tensor, tl.tuple]:
    """The sums before each entry of a row, and the next carry. A subtraction would lose them."""
    place = tl.arange(0, _BLOCK)[None, :] + tl.zeros(values.shape, tl.int32)
    before = tl.gather(tl.cumsum(values, 1), tl.maximum(place - 1, 0), 1)
    before = carry[0] + (tl.where(place > 0, before, 0.0) - carry[1])
    return before, add_compensated(carry, tl.sum(values, 1, keep_dims=True))


@triton.jit
def _entries(u: tl.tensor, diag: tl.tensor, t: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    diagonal = tl.sqrt(diag + u * u / t)
    return diagonal, u / (t * diagonal)


@kernel
def _sample(
    problem: tl.tuple,
    y: tl.tuple,
    saved_t: tl.tuple,
    saved_sums: tl.tuple,
    totals: tl.tuple,
    size: tl.tensor,
    draws: tl.tensor,
    stretches: tl.tensor,
    phase: tl.tensor,
) -> None:
    """Phase 0 leaves the totals of t in row `DRAWS`, and phase 1 those of S."""
    unit, stretch, begin, end = _stretch(size, stretches)
    item, k = draw_tile(unit, draws)
    last_row = tl.full([1, 1], DRAWS, tl.int32)
    t_carry = _carried(totals, unit, last_row, stretch, phase > 0)
    carry = _carried(totals, unit, k % DRAWS, stretch, phase > 1)
    for first in range(begin, end, _BLOCK):
        i = first + tl.arange(0, _BLOCK)[None, :]
        u, diag = load(problem.factor, item, i, 0, i < size), diag_of(problem, item, i, i < size)
        t, t_carry = _exclusive(u * u / diag, t_carry)
        diagonal, gain = _entries(u, diag, 1 + t)
        inside = (k < draws) & (i < size)
        noise = load(problem.noise, item, k, i, inside & (phase > 0))
        before, carry = _exclusive(gain * noise, carry)
        if phase == 2:
            mean = load(problem.mean, item, 0, i, i < size)
            store(y, item, k, i, mean + diagonal * noise + u * before, inside)
            store(saved_sums, item, k, i, before, inside)
            store(saved_t, item, 0, i, 1 + t, (i < size) & (tl.min(k) == 0))
    store(totals, unit, last_row, stretch, t_carry[0], phase == 0)
    store(totals, unit, k % DRAWS, stretch, carry[0], phase == 1)


@kernel
def _draws_backward(
    problem: tl.tuple,
    grad_y: tl.tuple,
    grad_noise: tl.tuple,
    saved_t: tl.tuple,
    saved_sums: tl.tuple,
    partials: tl.tuple,
    totals: tl.tuple,
    size: tl.tensor,
    draws: tl.tensor,
    stretches: tl.tensor,
    phase: tl.tensor,
) -> None:
    """`partials` get these draws' shares of the gradients of mean, D, w, and u where it meets S."""
    unit, stretch, begin, end = _stretch(size, stretches)
    item, k = draw_tile(unit, draws)
    carry = _carried(totals, unit, k % DRAWS, stretch, phase > 0)
    for done in range(begin, end, _BLOCK):
        i = size - 1 - done - tl.arange(0, _BLOCK)[None, :]
        inside, u = (k < draws) & (i >= 0), load(problem.factor, item, i, 0, i >= 0)
        g = load(grad_y, item, k, i, inside)
        after, carry = _exclusive(g * u, carry)
        if phase == 1:
            t = tl.where(i >= 0, load(saved_t, item, 0, i, i >= 0), 1.0)
            diagonal, gain = _entries(u, diag_of(problem, item, i, i >= 0), t)
            noise = load(problem.noise, item, k, i, inside)
            store(grad_noise, item, k, i, g * diagonal + gain * after, inside)
            shares = g, g * noise, after * noise, g * load(saved_sums, item, k, i, inside)
            for row in tl.static_range(4):
                store(partials, unit, row, i, tl.sum(shares[row], 0, keep_dims=True), i >= 0)
    store(totals, unit, k % DRAWS, stretch, carry[0], phase == 0)


@kernel
def _factor_backward(
    problem: tl.tuple,
    grads: tl.tuple,
    saved_t: tl.tuple,
    partials: tl.tuple,
    totals: tl.tuple,
    size: tl.tensor,
    tiles: tl.tensor,
    stretches: tl.tensor,
    phase: tl.tensor,
) -> None:
    item, stretch, begin, end = _stretch(size, stretches)
    row = tl.zeros([1, 1], tl.int32)
    carry = _carried(totals, item, row, stretch, phase > 0)
    for done in range(begin, end, _BLOCK):
        i = size - 1 - done - tl.arange(0, _BLOCK)[None, :]
        zeros, inside = tl.zeros([1, _BLOCK], tl.float32), i >= 0
        grad_mean, grad_diagonal, grad_gain, grad_u = zeros, zeros, zeros, zeros
        for tile in range(item * tiles, (item + 1) * tiles):
            grad_mean += load(partials, tile, 0, i, inside)
            grad_diagonal += load(partials, tile, 1, i, inside)
            grad_gain += load(partials, tile, 2, i, inside)
            grad_u += load(partials, tile, 3, i, inside)
        u, diag = load(problem.factor, item, i, 0, inside), diag_of(problem, item, i, inside)
        t = tl.where(inside, load(saved_t, item, 0, i, inside), 1.0)
        diagonal, gain = _entries(u, diag, t)
        grad_diagonal -= grad_gain * gain / diagonal
        after, carry = _exclusive(-(grad_gain + grad_diagonal * u / 2) * gain / t, carry)
        grad_u += grad_gain / (t * diagonal) + grad_diagonal * gain + 2 * after * u / diag
        grad_diag = grad_diagonal / (2 * diagonal) - after * (u / diag) * (u / diag)
        if phase == 1:
            store(grads.mean, item, 0, i, grad_mean, inside)
            store(grads.factor, item, i, 0, grad_u, inside)
            store(grads.diag, item, 0, i, grad_diag, inside)
    store(totals, item, row, stretch, carry[0], phase == 0)


def _scan(function: Any, units: int, phases: int, args: Arguments, **arguments: Any) -> None:
    size = args.noise.shape[2]
    blocks = triton.cdiv(size, _BLOCK.value)
    stretches = min(common.sharers_for(units, blocks, _BLOCK_INSTRUCTIONS), _MOST_STRETCHES.value)
    shared = {
        "problem": problem_of(args),
        "totals": view(common.floats(units, DRAWS.value + 1, stretches + 1)),
        "size": size,
        "stretches": stretches,
    }
    for phase in range(phases - 1 if stretches == 1 else 0, phases):
        function(units * stretches, **shared, **arguments, phase=phase)


def saved_buffers(args: Arguments) -> list[Buffer]:
    """t, and each draw's S."""
    count, draws, size = args.noise.shape
    return [((count, 1, size), torch.float32), ((count, draws, size), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    (count, draws, _), (t, sums) = args.noise.shape, map(view, saved or (None, None))
    units = count * triton.cdiv(draws, DRAWS.value)
    _scan(_sample, units, 3, args, y=view(outputs.draws), saved_t=t, saved_sums=sums, draws=draws)


def backward(args: Arguments, grad_y: Tensor, saved: Sequence[Tensor], grads: Arguments) -> None:
    count, draws, size = args.noise.shape
    tiles = triton.cdiv(draws, DRAWS.value)
    shared = {"saved_t": view(saved[0]), "partials": view(common.floats(count * tiles, 4, size))}
    views = {"grad_y": view(grad_y), "grad_noise": view(grads.noise), "saved_sums": view(saved[1])}
    _scan(_draws_backward, count * tiles, 2, args, **shared, **views, draws=draws)
    _scan(_factor_backward, count, 2, args, **shared, grads=problem_of(grads), tiles=tiles)
