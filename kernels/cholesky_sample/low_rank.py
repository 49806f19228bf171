"""A low rank, by prefix sums over the rows f of the factor. With sums over the rows before a row:

    A = I + Σ f f^T / d      v = A^-1 f      D = sqrt(d + f.v)      h = Σ v noise / D
    y = mean + D noise + f.h

So every row solves its own small system, and none waits for another. Backward, with sums over the
rows after it, g the gradient of y, and s = D²:

    q = Σ g f      dw = q noise      ds = (g noise - dw.v / s) / 2D      u = A^-1 dw / D + ds v
    S = Σ u v^T    df = g h + ds v + u - (S + S^T) f / d                 dd = ds + f^T S f / d²

A is as ill-conditioned as the covariance, so all of this is in float64.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, address, load, store, view
from tsfast.kernels._tape import kernel
from tsfast.kernels.cholesky_sample import scans
from tsfast.kernels.cholesky_sample.problem import as_rows
from tsfast.kernels.cholesky_sample.scans import Scan, Terms, read

from tsfast.declarations.cholesky_sample import Arguments, Outputs

_MOST_SPANS = 32


@triton.jit
def _at(tile: tl.tensor, is_it: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    """Adding -0 changes nothing, so within a thread this compiles to no instruction."""
    nothing = tl.full([], -(2**63), tl.int64).to(tl.float64, bitcast=True)
    return tl.sum(tl.where(is_it, tile, nothing), AXIS, keep_dims=True)


@triton.jit
def _solved(sums: tl.tensor, x: tl.tensor, place: tl.tuple, rank: tl.tensor) -> tl.tensor:
    """`(I + sums)^-1 x` for each row, by elimination. The features of `x` are the left ones."""
    UNROLLED: tl.constexpr = sums.shape[0] <= 4
    a, b, count = place.a, place.b, sums.shape[0] if UNROLLED else rank
    matrix = sums + (a == b).to(tl.float64)
    for k in tl.range(count, loop_unroll_factor=4 if UNROLLED else 1):
        column = _at(matrix, b == k, 1)
        inverse = 1 / _at(column, a == k, 0)
        row, own = _at(matrix, a == k, 0) * inverse, _at(x, a == k, 0) * inverse
        matrix = tl.where(a == k, row, tl.where(a > k, matrix - column * row, matrix))
        x = tl.where(a == k, own, tl.where(a > k, x - column * own, x))
    for done in tl.range(count - 1, loop_unroll_factor=3 if UNROLLED else 1):
        k = count - 1 - done
        x = tl.where(a < k, x - _at(matrix, b == k, 1) * _at(x, a == k, 0), x)
    return x


@triton.jit
def _write(
    view: tl.tuple, place: tl.tuple, j: tl.tensor, i: tl.tensor, value: tl.tensor, mask: tl.tensor
) -> None:
    tl.store(address(view, place.item, j, i), value, mask)


@kernel
def _gains(terms: tl.tuple, gains: tl.tuple, pivots: tl.tuple, scan: tl.tuple) -> None:
    place = scans.place_of(scan, terms, tl.program_id(0))
    carry, a = scans.start(scan, terms, place, False), place.a
    for first in range(place.begin, place.stop, scan.rows):
        i, inside, sums, carry = scans.advance(scan, terms, place, first, carry, False)
        f = read(terms.left, place, a, i, inside & (a < scan.rank))
        v = _solved(sums, f, place, scan.rank)
        square = scans.divisors(terms, place, i, inside) + tl.sum(f * v, 0, keep_dims=True)
        _write(gains, place, a, i, v, inside & (a < scan.rank))
        _write(pivots, place, 0, i, tl.sqrt(square), inside)


@kernel
def _draws(terms: tl.tuple, factor: tl.tuple, mean: tl.tuple, y: tl.tuple, scan: tl.tuple) -> None:
    place = scans.place_of(scan, terms, tl.program_id(0))
    carry, k, b = scans.start(scan, terms, place, False), place.a, place.b
    for first in range(place.begin, place.stop, scan.rows):
        i, inside, h, carry = scans.advance(scan, terms, place, first, carry, False)
        f, is_draw = read(factor, place, b, i, inside & (b < scan.rank)), inside & (k < terms.lefts)
        own = scans.divisors(terms, place, i, inside) * read(terms.left, place, k, i, is_draw)
        own += load(mean, place.item, 0, i, inside) + tl.sum(f * h, 1, keep_dims=True)
        store(y, place.item, k, i, own, is_draw)


@kernel
def _draws_backward(
    before: tl.tuple, after: tl.tuple, grad_noise: tl.tuple, shares: tl.tuple, scan: tl.tuple
) -> None:
    """Each tile of draws has these features in `shares`: g h, dw, g noise, and g."""
    place = scans.place_of(scan, before, tl.program_id(0) // 2)
    k, b, own = place.a, place.b, place.part * (2 * scan.rank + 2)
    if tl.program_id(0) % 2 == 0:
        carry = scans.start(scan, before, place, False)
        for first in range(place.begin, place.stop, scan.rows):
            i, inside, h, carry = scans.advance(scan, before, place, first, carry, False)
            g = read(after.left, place, k, i, inside & (k < before.lefts))
            _write(shares, place, own + b, i, tl.sum(g * h, 0)[None], inside & (b < scan.rank))
    else:
        carry = scans.start(scan, after, place, True)
        for first in range(place.begin, place.stop, scan.rows):
            i, inside, q, carry = scans.advance(scan, after, place, first, carry, True)
            is_draw, is_feature = inside & (k < before.lefts), inside & (b < scan.rank)
            g, noise = (
                read(after.left, place, k, i, is_draw),
                read(before.left, place, k, i, is_draw),
            )
            if grad_noise is not None:
                v, pivot = (
                    read(before.right, place, b, i, is_feature),
                    scans.divisors(before, place, i, inside),
                )
                total = g * pivot + tl.sum(q * v, 1, keep_dims=True) * (1 / pivot)
                store(grad_noise, place.item, k, i, total, is_draw)
            _write(shares, place, own + scan.rank + b, i, tl.sum(q * noise, 0)[None], is_feature)
            _write(shares, place, own + 2 * scan.rank, i, tl.sum(g * noise, 0)[None], inside)
            _write(shares, place, own + 2 * scan.rank + 1, i, tl.sum(g, 0)[None], inside)


@kernel
def _gains_backward(
    terms: tl.tuple,
    saved: tl.tuple,
    shares: tl.tuple,
    parts: tl.tensor,
    grad_mean: tl.tuple,
    results: tl.tuple,
    scan: tl.tuple,
) -> None:
    """The features of `results` are u, what is known of df, and ds."""
    place = scans.place_of(scan, terms, tl.program_id(0))
    carry, a, rank = scans.start(scan, terms, place, False), place.a, scan.rank
    for first in range(place.begin, place.stop, scan.rows):
        i, inside, sums, carry = scans.advance(scan, terms, place, first, carry, False)
        used = inside & (a < rank)
        v, pivot = read(saved[0], place, a, i, used), read(saved[1], place, 0, i, inside)
        grad_f, grad_w = tl.zeros_like(v), tl.zeros_like(v)
        grad_pivot, total = tl.zeros_like(pivot), tl.zeros_like(pivot)
        for own in range(0, parts * (2 * rank + 2), 2 * rank + 2):
            grad_f += read(shares, place, own + a, i, used)
            grad_w += read(shares, place, own + rank + a, i, used)
            grad_pivot += read(shares, place, own + 2 * rank, i, inside)
            total += read(shares, place, own + 2 * rank + 1, i, inside)
        store(grad_mean, place.item, 0, i, total, inside)
        inverse = 1 / tl.where(inside, pivot, 1.0)
        grad_square = (grad_pivot - tl.sum(grad_w * v, 0)[None] * inverse * inverse) * inverse / 2
        u = _solved(sums, grad_w * inverse, place, rank) + grad_square * v
        _write(results, place, a, i, u, used)
        _write(results, place, rank + a, i, grad_f + grad_square * v + u, used)
        _write(results, place, 2 * rank, i, grad_square, inside)


@kernel
def _factor_backward(
    terms: tl.tuple, of_factor: tl.tuple, grad_factor: tl.tuple, grad_diag: tl.tuple, scan: tl.tuple
) -> None:
    place = scans.place_of(scan, terms, tl.program_id(0))
    carry, a, b, rank = scans.start(scan, terms, place, True), place.a, place.b, scan.rank
    for first in range(place.begin, place.stop, scan.rows):
        i, inside, sums, carry = scans.advance(scan, terms, place, first, carry, True)
        used, inverse = inside & (a < rank), 1 / scans.divisors(of_factor, place, i, inside)
        left = read(of_factor.left, place, a, i, used) * inverse
        right = read(of_factor.left, place, b, i, inside & (b < rank)) * inverse
        along = tl.sum(sums * right, 1, keep_dims=True)
        both = along + tl.sum(sums * left, 0)[:, None, :]
        store(
            grad_factor, place.item, a, i, read(terms.left, place, rank + a, i, used) - both, used
        )
        total = read(terms.left, place, 2 * rank, i, inside) + tl.sum(left * along, 0)[None]
        store(grad_diag, place.item, 0, i, total, inside)


def _features(args: Arguments) -> int:
    return common.block(args.factor.shape[2], 2, 32)


def _launch(function: Any, args: Arguments, units: int, /, **arguments: Any) -> None:
    """Each problem has so many `units` of work."""
    (count, size, rank), features = args.factor.shape, _features(args)
    warps = {8: 1, 16: 1, 32: 2}.get(features, 4)  # So that a system lies within few threads.
    rows = min(32 * warps, 16 * 32 * warps // features**2)
    tiles = triton.cdiv(size, rows)
    span = (
        triton.cdiv(tiles, min(common.splits_for(count * units * warps // 8, tiles), _MOST_SPANS))
        * rows
    )
    spans = triton.cdiv(size, span)
    scan = Scan(size, rank, span, spans, tl.constexpr(features), tl.constexpr(rows))
    function(count * units * spans, **arguments, scan=scan, num_warps=warps, num_stages=1)


def _doubles(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float64, device="meta")


def _terms(args: Arguments, gains: Tensor, pivots: Tensor) -> tuple[Terms, Terms, int]:
    """Those of A and of h, and the number of tiles of draws."""
    factor, rank, draws = view(args.factor.mT), args.factor.shape[2], args.noise.shape[1]
    of_factor = Terms(factor, factor, as_rows(args.diag), float(args.constant_diag), rank)
    of_noise = Terms(view(args.noise), view(gains), view(pivots), 1.0, draws)
    return of_factor, of_noise, triton.cdiv(draws, _features(args))


def saved_buffers(args: Arguments) -> list[Buffer]:
    """Each row's v and D."""
    count, size, rank = args.factor.shape
    return [((count, rank, size), torch.float64), ((count, 1, size), torch.float64)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    gains, pivots = saved or (_doubles(*shape) for shape, _ in saved_buffers(args))
    of_factor, of_noise, parts = _terms(args, gains, pivots)
    _launch(_gains, args, 1, terms=of_factor, gains=view(gains), pivots=view(pivots))
    mean, y = as_rows(args.mean), view(outputs.draws)
    _launch(_draws, args, parts, terms=of_noise, factor=of_factor.left, mean=mean, y=y)


def backward(args: Arguments, grad_y: Tensor, saved: Sequence[Tensor], grads: Arguments) -> None:
    (count, size, rank), (of_factor, of_noise, parts) = args.factor.shape, _terms(args, *saved)
    shares, results = (
        view(_doubles(count, n, size)) for n in (parts * (2 * rank + 2), 2 * rank + 1)
    )
    after = Terms(view(grad_y), of_factor.left, None, 1.0, of_noise.lefts)
    _launch(
        *(_draws_backward, args, 2 * parts),
        before=of_noise,
        after=after,
        grad_noise=view(grads.noise),
        shares=shares,
    )
    _launch(
        *(_gains_backward, args, 1),
        terms=of_factor,
        saved=tuple(map(view, saved)),
        shares=shares,
        parts=parts,
        grad_mean=as_rows(grads.mean),
        results=results,
    )
    if grads.factor is not None or grads.diag is not None:
        _launch(
            *(_factor_backward, args, 1),
            terms=Terms(results, of_noise.right, None, 1.0, rank),
            of_factor=of_factor,
            grad_factor=view(None if grads.factor is None else grads.factor.mT),
            grad_diag=as_rows(grads.diag),
        )
