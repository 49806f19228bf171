"""A low rank, as a scan over the rows f of the factor, in float64. From S = I and h = 0:

    v = S f      D = sqrt(d + f.v)      w = v / D      y = mean + D noise + f.h
    S -= w w^T   h += w noise

Forward saves each row's w and D, and the last S and h. Backward restores earlier ones from those.
That and the downdate of S both cancel, which float32 does not survive.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, address, load, store, view
from tsfast.kernels._sums import add_up
from tsfast.kernels._tape import kernel
from tsfast.kernels.cholesky_sample.problem import DRAWS, diag_of, draw_tile, problem_of

from tsfast.declarations.cholesky_sample import Arguments, Outputs


@kernel
def _sample(
    problem: tl.tuple,
    y: tl.tuple,
    gains: tl.tuple,
    finals: tl.tuple,
    size: tl.tensor,
    rank: tl.tensor,
    draws: tl.tensor,
    RANK: tl.constexpr,
) -> None:
    """Column `rank` of `gains` is D. The rows of `finals` are those of S, then each draw's h."""
    item, k = draw_tile(tl.program_id(0), draws)
    a, b, leads = tl.arange(0, RANK)[:, None], tl.arange(0, RANK)[None, :], tl.min(k) == 0
    remaining, state = (a == b).to(tl.float64), tl.zeros([DRAWS, RANK], tl.float64)
    for i in range(size):
        f = load(problem.factor, item, i, b, b < rank).to(tl.float64)
        v = tl.sum(remaining * tl.trans(f), 0, keep_dims=True)
        diagonal = tl.sqrt(diag_of(problem, item, i, item >= 0) + tl.sum(f * v))
        gain, noise = v / diagonal, load(problem.noise, item, k, i, k < draws)
        mean = load(problem.mean, item, 0, i, item >= 0)
        store(
            y, item, k, i, mean + diagonal * noise + tl.sum(f * state, 1, keep_dims=True), k < draws
        )
        remaining -= tl.trans(gain) * gain
        state += gain * noise
        if gains is not None:
            tl.store(address(gains, item, i, b), gain, (b < rank) & leads)
            tl.store(address(gains, item, i, rank), diagonal, leads)
    if gains is not None:
        tl.store(address(finals, item, a, b), remaining, (a < rank) & (b < rank) & leads)
        tl.store(address(finals, item, rank + k, b), state, (k < draws) & (b < rank))


@kernel
def _sample_backward(
    problem: tl.tuple,
    grad_y: tl.tuple,
    grad_noise: tl.tuple,
    gains: tl.tuple,
    finals: tl.tuple,
    partials: tl.tuple,
    size: tl.tensor,
    rank: tl.tensor,
    draws: tl.tensor,
    RANK: tl.constexpr,
) -> None:
    """A row of `partials` is these draws' share of the gradients of f, the mean and d."""
    item, k = draw_tile(tl.program_id(0), draws)
    a, b = tl.arange(0, RANK)[:, None], tl.arange(0, RANK)[None, :]
    tile, first_row = tl.program_id(0) % tl.cdiv(draws, DRAWS), item.to(tl.int64) * size
    remaining = tl.load(address(finals, item, a, b), (a < rank) & (b < rank), other=0.0)
    state = tl.load(address(finals, item, rank + k, b), (k < draws) & (b < rank), other=0.0)
    grad_remaining, grad_state = tl.zeros_like(remaining), tl.zeros_like(state)
    for done in range(size):
        i = size - 1 - done
        f = load(problem.factor, item, i, b, b < rank).to(tl.float64)
        gain = tl.load(address(gains, item, i, b), b < rank, other=0.0)
        diagonal = tl.load(address(gains, item, i, rank))
        g, noise = load(grad_y, item, k, i, k < draws), load(problem.noise, item, k, i, k < draws)
        remaining += tl.trans(gain) * gain
        state -= gain * noise
        store(
            grad_noise,
            item,
            k,
            i,
            g * diagonal + tl.sum(grad_state * gain, 1, keep_dims=True),
            k < draws,
        )
        grad_gain = tl.sum(grad_state * noise, 0, keep_dims=True)
        grad_gain -= 2 * tl.sum(grad_remaining * tl.trans(gain), 0, keep_dims=True)
        grad_square = (tl.sum(g * noise) - tl.sum(grad_gain * gain) / diagonal) / (2 * diagonal)
        grad_v = grad_gain / diagonal + grad_square * f
        grad_f = tl.sum(g * state, 0, keep_dims=True) + grad_square * diagonal * gain
        grad_f += tl.sum(remaining * tl.trans(grad_v), 0, keep_dims=True)
        grad_remaining += (tl.trans(grad_v) * f + tl.trans(f) * grad_v) / 2
        grad_state += g * f
        store(partials, tile, first_row + i, b, grad_f, b < rank)
        store(partials, tile, first_row + i, rank, tl.sum(g), item >= 0)
        store(partials, tile, first_row + i, rank + 1, grad_square, item >= 0)


def _launch(function: Any, args: Arguments, saved: Sequence[Tensor], **arguments: Any) -> None:
    (count, size, rank), draws = args.factor.shape, args.noise.shape[1]
    padded, (gains, finals) = common.block(rank, 4, 32), map(view, saved or (None, None))
    function(
        count * triton.cdiv(draws, DRAWS.value),
        problem=problem_of(args),
        gains=gains,
        finals=finals,
        size=size,
        rank=rank,
        draws=draws,
        RANK=padded,
        num_warps=max(padded // 8, 1),
        **arguments,
    )


def saved_buffers(args: Arguments) -> list[Buffer]:
    """Each row's gain and pivot, and the scan's last state."""
    (count, size, rank), draws = args.factor.shape, args.noise.shape[1]
    return [((count, size, rank + 1), torch.float64), ((count, rank + draws, rank), torch.float64)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _launch(_sample, args, saved, y=view(outputs.draws))


def backward(args: Arguments, grad_y: Tensor, saved: Sequence[Tensor], grads: Arguments) -> None:
    (count, size, rank), tiles = args.factor.shape, triton.cdiv(args.noise.shape[1], DRAWS.value)
    partials = common.floats(tiles, count * size, rank + 2)
    views = {"grad_y": view(grad_y), "grad_noise": view(grads.noise), "partials": view(partials)}
    _launch(_sample_backward, args, saved, **views)
    add_up(
        zip((grads.factor, grads.mean, grads.diag), partials.split([rank, 1, 1], 2), strict=True)
    )
