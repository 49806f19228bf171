"""The parameters' gradients: the inner products of all pairs of segments, then NeuralSort's."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import load, store
from tsfast.kernels._math import dot
from tsfast.kernels._tape import kernel


class Products(NamedTuple):
    """A layer's partial sums, `[splits, count, count]`, and the programs that take them."""

    partials: Any
    splits: Any
    first_program: Any
    programs: Any


@kernel
def inner_products(
    layers: tl.tuple,
    products: tl.tuple,
    batch: tl.tensor,
    channels: tl.tensor,
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    for index in tl.static_range(len(layers)):
        layer, own = layers[index], products[index]
        program, count, steps = tl.program_id(0) - own.first_program, layer.count, layer.steps
        if (program >= 0) & (program < own.programs):
            split, tile, across = program % own.splits, program // own.splits, tl.cdiv(count, TILE)
            j = (tile // across * TILE + tl.arange(0, TILE))[:, None]
            k = (tile % across * TILE + tl.arange(0, TILE))[None, :]
            total, chunks = tl.zeros([TILE, TILE], tl.float32), tl.cdiv(steps * channels, DEPTH)
            for chunk in range(split, batch * chunks, own.splits):
                sample, i = chunk // chunks, chunk % chunks * DEPTH + tl.arange(0, DEPTH)
                t, c, inside = layer.start + i // channels, i % channels, i < steps * channels
                at = j * steps + t[None, :]
                is_live = inside[None, :] & (j < count) & (at >= layer.live)
                g = load(layer.y, sample, at, c[None, :], is_live)
                exists = inside[:, None] & (k < count)
                values = load(layer.x, sample, k * steps + t[:, None], c[:, None], exists)
                total = dot(g, values, total, PRECISION)
            store(own.partials, split, j, k, total, (j < count) & (k < count))


@triton.jit
def _score_gradient(
    own: tl.tuple,
    scores: tl.tensor,
    count: tl.tensor,
    temperature: tl.tensor,
    ROWS: tl.constexpr,
    COUNT: tl.constexpr,
) -> tl.tensor:
    """With D the gradient of the logits, r_j = n - 1 - 2j and c the column sums of D,
    d s_k = sum_j r_j D[j, k] - sum_m (c_k + c_m) sign(s_k - s_m).

    Both terms, and the logits, cancel to a part in n, so this small sum takes float64.
    """
    rows, k = tl.arange(0, ROWS)[:, None], tl.arange(0, COUNT)[None, :]
    s = tl.load(scores + k, k < count, other=0.0).to(tl.float64)
    spread, total, columns = tl.zeros_like(s), tl.zeros_like(s), tl.zeros_like(s)
    for first in range(0, count, ROWS):
        m = first + rows
        other = tl.load(scores + m, m < count, other=0.0)
        spread += tl.sum(tl.where(m < count, tl.abs(s - other), 0.0), 0, keep_dims=True)
    for first in range(0, count, ROWS):
        j, row = first + rows, tl.zeros([ROWS, COUNT], tl.float32)
        for split in range(0, own.splits, 4):
            for ahead in tl.static_range(4):
                inside = (j < count) & (k < count) & (split + ahead < own.splits)
                row += load(own.partials, split + ahead, j, k, inside)
        logits = tl.where(k < count, (count - 1 - 2 * j) * s - spread, -float("inf"))
        lead = (logits - tl.max(logits, 1, keep_dims=True)).to(tl.float32)
        odds = tl.exp(lead / temperature).to(tl.float64)
        shares = odds * (1 / tl.sum(odds, 1, keep_dims=True))
        grad_logits = shares * (row - tl.sum(shares * row, 1, keep_dims=True))
        total += tl.sum((count - 1 - 2 * j) * grad_logits, 0, keep_dims=True)
        columns += tl.sum(grad_logits, 0, keep_dims=True)
    for first in range(0, count, ROWS):
        m = first + rows
        other = tl.load(scores + m, m < count, other=float("nan"))
        sign = tl.where(s > other, 1.0, tl.where(s < other, -1.0, 0.0))
        both = columns + tl.sum(tl.where(k == m, columns, 0.0), 1, keep_dims=True)
        total -= tl.sum(both * sign, 0, keep_dims=True)
    return total.to(tl.float32) / temperature


class Place(NamedTuple):
    """Of a layer's parameters."""

    first_score: Any
    first_stitch: Any
    count: Any


@kernel
def finish(
    places: tl.tuple,
    products: tl.tuple,
    partials: tl.tuple,
    terms: tl.tensor,
    scores: tl.tensor,
    stitch: tl.tensor,
    grad_scores: tl.tensor,
    grad_stitch: tl.tensor,
    temperature: tl.tensor,
    ROWS: tl.constexpr,
    COUNT: tl.constexpr,
) -> None:
    """A program for each layer. `partials` hold so many `terms` of each stitch's gradient."""
    for index in tl.static_range(len(places)):
        if tl.program_id(0) == index:
            first_score, first_stitch, count = places[index]
            if grad_scores is not None:
                own, k = scores + first_score, tl.arange(0, COUNT)[None, :]
                grad = _score_gradient(products[index], own, count, temperature, ROWS, COUNT)
                grad *= tl.load(stitch + first_stitch)
                tl.store(grad_scores + first_score + k, grad, k < count)
            if grad_stitch is not None:
                which, total = tl.arange(0, 4)[:, None], tl.zeros([4, 128], tl.float32)
                for done in range(0, terms, 128):
                    term = done + tl.arange(0, 128)[None, :]
                    total += load(partials, index, which, term, (which < 3) & (term < terms))
                tl.store(grad_stitch + first_stitch + which, tl.sum(total, 1)[:, None], which < 3)
