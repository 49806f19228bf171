"""step_attention: a thread takes one step through all the others. Tiles would be mostly padding.

A query or a key is a column of a table plus the step's centre times a scale. The other side's are
never formed: their products are those with the table and with the scale. The backward pass computes
the weights again, once for the queries' gradients and once for the keys' and the values'.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import Buffer, floats, load, store, view
from tsfast.kernels._sums import add_up
from tsfast.kernels._tape import kernel

from tsfast.declarations.step_attention import Arguments, Outputs

_OWN, _AT_ONCE = tl.constexpr(32), tl.constexpr(8)


class Side(NamedTuple):
    """The queries or the keys."""

    table: Any  # [width, count]
    scale: Any  # A view, as the centres are.
    centres: Any
    count: Any


@triton.jit
def _rows(
    tensor: tl.tuple, series: tl.tensor, t: tl.tensor, exists: tl.tensor, COUNT: tl.constexpr
) -> tl.tuple:
    rows = ()
    for k in tl.static_range(COUNT):
        rows += (load(tensor, series, k, t, exists),)
    return rows


@triton.jit
def _store_rows(
    tensor: tl.tuple, series: tl.tensor, t: tl.tensor, rows: tl.tuple, exists: tl.tensor
) -> None:
    for k in tl.static_range(len(rows)):
        store(tensor, series, k, t, rows[k], exists)


@triton.jit
def _inner(first: tl.tuple, second: tl.tuple) -> tl.tensor:
    total = first[0] * second[0]
    for k in tl.static_range(1, len(first)):
        total += first[k] * second[k]
    return total


@triton.jit
def _added(totals: tl.tuple, factor: tl.tensor, terms: tl.tuple) -> tl.tuple:
    sums = ()
    for k in tl.static_range(len(totals)):
        sums += (totals[k] + factor * terms[k],)
    return sums


@triton.jit
def _zeros(COUNT: tl.constexpr) -> tl.tuple:
    zeros = ()
    for _ in tl.static_range(COUNT):
        zeros += (tl.zeros([_OWN], tl.float32),)
    return zeros


@triton.jit
def _parts(side: tl.tuple, series: tl.tensor, t: tl.tensor, WIDTH: tl.constexpr) -> tl.tuple:
    """A step's column of the table, and then its centre."""
    parts = ()
    for k in tl.static_range(WIDTH):
        parts += (tl.load(side.table + k * side.count + t, t < side.count, other=0.0),)
    centre = load(side.centres, series, 0, t, t < side.count)
    # An infinite centre must not pass for a logit of minus infinity.
    return parts + (centre * 0 + centre,)  # noqa: RUF005


@triton.jit
def _own(side: tl.tuple, other: tl.tuple, program: tl.tensor, WIDTH: tl.constexpr) -> tl.tuple:
    """The series, the steps, and what the other side's `_parts` multiply to give the logits."""
    tiles = tl.cdiv(side.count, _OWN)
    series, t = program // tiles, program % tiles * _OWN + tl.arange(0, _OWN)
    parts = _parts(side, series, t, WIDTH)
    own = _added(parts[:WIDTH], parts[WIDTH], _rows(side.scale, 0, 0, series >= 0, WIDTH))
    return series, t, own + (_inner(own, _rows(other.scale, 0, 0, series >= 0, WIDTH)),)  # noqa: RUF005


@kernel
def _attend(
    queries: tl.tuple,
    keys: tl.tuple,
    draws: tl.tuple,
    gain: tl.tensor,
    y: tl.tuple,
    attended: tl.tuple,
    moments: tl.tuple,
    WIDTH: tl.constexpr,
    DRAWS: tl.constexpr,
) -> None:
    series, i, query = _own(queries, keys, tl.program_id(0), WIDTH)
    peak, mass = tl.full([_OWN], -float("inf"), tl.float32), tl.zeros([_OWN], tl.float32)
    totals, exists = _zeros(DRAWS), i < queries.count
    for first in range(0, keys.count, _AT_ONCE):
        logits, values, higher = (), (), peak
        for k in tl.static_range(_AT_ONCE):
            logit, is_key = (
                _inner(query, _parts(keys, series, first + k, WIDTH)),
                first + k < keys.count,
            )
            logits += (tl.where(is_key, logit, -float("inf")),)
            values += (_rows(draws, series, first + k, is_key, DRAWS),)
            higher = tl.maximum(higher, logits[k])
        part, sums = tl.zeros_like(mass), _zeros(DRAWS)
        for k in tl.static_range(_AT_ONCE):
            weight = tl.exp(logits[k] - higher)
            part, sums = part + weight, _added(sums, weight, values[k])
        decay = tl.exp(peak - higher)
        peak, mass, totals = higher, mass * decay + part, _added(sums, decay, totals)
    totals = _added(_zeros(DRAWS), 1 / mass, totals)
    residuals = _rows(draws, series, i + (keys.count - queries.count), exists, DRAWS)
    _store_rows(y, series, i, _added(residuals, tl.load(gain), totals), exists)
    _store_rows(attended, series, i, totals, exists)
    _store_rows(moments, series, i, (peak, 1 / mass), exists)


@triton.jit
def _of_query(
    given: tl.tuple, series: tl.tensor, i: tl.tensor, exists: tl.tensor, DRAWS: tl.constexpr
) -> tl.tuple:
    """The incoming gradients, their product with what was attended, and the moments."""
    incoming, attended, moments = given
    g = _rows(incoming, series, i, exists, DRAWS)
    along = _inner(g, _rows(attended, series, i, exists, DRAWS))
    return g, along, _rows(moments, series, i, exists, 2)


@triton.jit
def _side_backward(
    sides: tl.tuple,
    draws: tl.tuple,
    given: tl.tuple,
    gain: tl.tensor,
    found: tl.tuple,
    program: tl.tensor,
    WIDTH: tl.constexpr,
    DRAWS: tl.constexpr,
    KEYS: tl.constexpr,
) -> None:
    side, other = sides
    series, t, own = _own(side, other, program, WIDTH)
    exists, totals, grad_values = t < side.count, _zeros(WIDTH + 1), _zeros(DRAWS)
    fixed = (
        _rows(draws, series, t, exists, DRAWS)
        if KEYS
        else _of_query(given, series, t, exists, DRAWS)
    )
    for first in range(0, other.count, _AT_ONCE):
        for k in tl.static_range(_AT_ONCE):
            parts, is_other = _parts(other, series, first + k, WIDTH), first + k < other.count
            values = fixed if KEYS else _rows(draws, series, first + k, is_other, DRAWS)
            g, along, moments = (
                _of_query(given, series, first + k, is_other, DRAWS) if KEYS else fixed
            )
            # The sides round a logit differently, so it may pass the peak.
            excess = _inner(own, parts) - moments[0]
            weight = tl.where(is_other, tl.exp(tl.where(excess > 0, 0.0, excess)) * moments[1], 0.0)
            totals = _added(totals, weight * (_inner(g, values) - along), parts)
            if KEYS:
                grad_values = _added(grad_values, weight, g)
    totals = _added(totals[:WIDTH], totals[WIDTH], _rows(other.scale, 0, 0, series >= 0, WIDTH))
    _store_rows(found[KEYS], series, t, _added(_zeros(WIDTH), gain, totals), exists)
    if KEYS:
        _store_rows(found[2], series, t, _added(_zeros(DRAWS), gain, grad_values), exists)


@kernel
def _attend_backward(
    queries: tl.tuple,
    keys: tl.tuple,
    draws: tl.tuple,
    gain: tl.tensor,
    given: tl.tuple,
    found: tl.tuple,
    query_programs: tl.tensor,
    WIDTH: tl.constexpr,
    DRAWS: tl.constexpr,
) -> None:
    program, factor = tl.program_id(0), tl.load(gain)
    if program < query_programs:
        _side_backward((queries, keys), draws, given, factor, found, program, WIDTH, DRAWS, 0)
    else:
        program -= query_programs
        _side_backward((keys, queries), draws, given, factor, found, program, WIDTH, DRAWS, 1)


@kernel
def _collect(
    given: tl.tuple,
    found: tl.tuple,
    grad_draws: tl.tuple,
    grad_centre: tl.tuple,
    shares: tl.tuple,
    sizes: tl.tuple,
    WIDTH: tl.constexpr,
    DRAWS: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    """The rest of the backward pass. A series' `shares` are of the two scales and of the gain."""
    centre, scales, attended, incoming = given
    grad_query, grad_key, grad_value = found
    steps, outputs, width, draws = sizes
    series, lane, k = tl.program_id(0), tl.arange(0, WIDTH)[:, None], tl.arange(0, DRAWS)[:, None]
    first_scale = tl.load(scales + lane, lane < width, other=0.0)
    second_scale = tl.load(scales + width + lane, lane < width, other=0.0)
    of_first, of_second = tl.zeros([WIDTH, STEPS], tl.float32), tl.zeros([WIDTH, STEPS], tl.float32)
    of_gain = tl.zeros([DRAWS, STEPS], tl.float32)
    for first in range(0, steps, STEPS):
        t = first + tl.arange(0, STEPS)[None, :]
        i, exists = t - (steps - outputs), t < steps
        value, is_output = load(centre, series, 0, t, exists), exists & (i >= 0)
        query = load(grad_query, series, lane, i, is_output & (lane < width))
        key = load(grad_key, series, lane, t, exists & (lane < width))
        of_first, of_second = of_first + query * value, of_second + key * value
        total = tl.sum(query * first_scale + key * second_scale, 0, keep_dims=True)
        store(grad_centre, series, 0, t, total, exists)
        g, inside = load(incoming, series, k, i, is_output & (k < draws)), exists & (k < draws)
        of_gain += g * load(attended, series, k, i, is_output & (k < draws))
        store(grad_draws, series, k, t, g + load(grad_value, series, k, t, inside), inside)
    store(shares, series, 0, lane, tl.sum(of_first, 1, keep_dims=True), lane < width)
    store(shares, series, 0, width + lane, tl.sum(of_second, 1, keep_dims=True), lane < width)
    store(shares, series, 0, 2 * width, tl.sum(of_gain), series >= 0)


def _shared(args: Arguments) -> dict[str, Any]:
    """The arguments of both directions."""
    queries, keys = (
        Side(table, view(scale[None]), view(args.centre[..., -table.shape[1] :]), table.shape[1])
        for table, scale in zip((args.queries, args.keys), args.scales, strict=True)
    )
    tensors = {"queries": queries, "keys": keys, "draws": view(args.draws), "gain": args.gain}
    return {**tensors, "WIDTH": len(args.keys), "DRAWS": args.draws.shape[1], "num_warps": 1}


def _programs(args: Arguments, table: Tensor) -> int:
    return len(args.draws) * triton.cdiv(table.shape[1], _OWN.value)


def saved_buffers(args: Arguments) -> list[Buffer]:
    """What attention gives before the gain, and each query's peak and inverse sum."""
    (series, draws, _), outputs = args.draws.shape, args.queries.shape[1]
    return [((series, draws, outputs), torch.float32), ((series, 2, outputs), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    attended, moments = map(view, saved or (None, None))
    results = {"y": view(outputs.y), "attended": attended, "moments": moments}
    _attend(_programs(args, args.queries), **results, **_shared(args))


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    (series, draws, steps), (width, outputs), g = args.draws.shape, args.queries.shape, incoming.y
    found = [floats(series, *shape) for shape in ((width, outputs), (width, steps), (draws, steps))]
    shares, query_programs = floats(series, 1, 2 * width + 1), _programs(args, args.queries)
    _attend_backward(
        query_programs + _programs(args, args.keys),
        given=tuple(map(view, (g, *saved))),
        found=tuple(map(view, found)),
        query_programs=query_programs,
        **_shared(args),
    )
    lanes, rows = map(triton.next_power_of_2, (width, draws))
    _collect(
        series,
        given=(view(args.centre), args.scales, view(saved[0]), view(g)),
        found=tuple(map(view, found)),
        grad_draws=view(grads.draws),
        grad_centre=view(grads.centre),
        shares=view(shares),
        sizes=(steps, outputs, width, draws),
        WIDTH=lanes,
        DRAWS=rows,
        STEPS=min(1024 // max(lanes, rows), 128),
    )
    sums = [(grads.scales, shares[..., :-1]), (grads.gain, shares[..., -1:])]
    add_up([*sums, (grads.queries, found[0]), (grads.keys, found[1])], many_terms=True)
