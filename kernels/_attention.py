"""Attention that keeps its weights on chip: one launch forward, and one backward.

Forward, a program takes some queries of one head through all keys, and saves each row's greatest
logit and its sum. Backward computes the weights again, once for the queries' gradients and once for
the keys' and the values', so that no two programs add to the same place.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import block, load, store, view
from tsfast.kernels._math import dot, dot_precision, dropout_factor
from tsfast.kernels._tape import kernel


class Sizes(NamedTuple):
    heads: Any
    queries: Any
    keys: Any
    width: Any
    value_width: Any
    scale: Any
    site: Any  # Which of the seed's masks it is.
    causal: Any  # These and the rest are constants.
    own: Any  # A program's own tokens, and how many of the others it takes at a time.
    others: Any
    lanes: Any
    value_lanes: Any
    precision: Any


class Head(NamedTuple):
    sample: Any
    number: Any
    rows: Any  # Where its queries start among all heads'.


@triton.jit
def _place(sizes: tl.tuple, program: tl.tensor, tokens: tl.tensor) -> tuple[Head, tl.tensor]:
    tiles = tl.cdiv(tokens, sizes.own)
    unit = program // tiles
    head = Head(unit // sizes.heads, unit % sizes.heads, unit.to(tl.int64) * sizes.queries)
    return head, program % tiles * sizes.own


@triton.jit
def _read(
    tokens: tl.tuple, head: tl.tuple, t: tl.tensor, lane: tl.tensor, extent: tl.tuple
) -> tl.tensor:
    count, width = extent
    return load(tokens, head.sample, t, head.number * width + lane, (t < count) & (lane < width))


@triton.jit
def _write(
    target: tl.tuple, head: tl.tuple, t: tl.tensor, value: tl.tensor, extent: tl.tuple
) -> None:
    count, width = extent
    lane = tl.arange(0, value.shape[1])[None, :]
    store(target, head.sample, t, head.number * width + lane, value, (t < count) & (lane < width))


@triton.jit
def _products(left: tl.tensor, right: tl.tensor, sizes: tl.tuple) -> tl.tensor:
    return dot(left, right, tl.zeros([left.shape[0], right.shape[1]], tl.float32), sizes.precision)


@triton.jit
def _is_seen(sizes: tl.tuple, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    seen = j < sizes.keys
    if sizes.causal:
        seen = seen & (j <= i)
    return seen


@triton.jit
def _kept(
    dropout: tl.tuple, sizes: tl.tuple, head: tl.tuple, i: tl.tensor, j: tl.tensor
) -> tl.tensor:
    factor = 1.0
    if dropout is not None:
        step = (head.number * sizes.keys + j) * sizes.queries + i
        factor = dropout_factor(dropout, head.sample, sizes.site, step)
    return factor


@kernel
def _attend(
    query: tl.tuple,
    key: tl.tuple,
    value: tl.tuple,
    attended: tl.tuple,
    moments: tl.tensor,
    dropout: tl.tuple,
    sizes: tl.tuple,
) -> None:
    head, first_query = _place(sizes, tl.program_id(0), sizes.queries)
    i, lane = first_query + tl.arange(0, sizes.own)[:, None], tl.arange(0, sizes.lanes)
    value_lane = tl.arange(0, sizes.value_lanes)[None, :]
    q = _read(query, head, i, lane[None, :], (sizes.queries, sizes.width))
    peak, mass = tl.full(i.shape, -float("inf"), tl.float32), tl.zeros(i.shape, tl.float32)
    total = tl.zeros([sizes.own, sizes.value_lanes], tl.float32)
    for first in range(0, first_query + sizes.own if sizes.causal else sizes.keys, sizes.others):
        j = first + tl.arange(0, sizes.others)
        k = _read(key, head, j[None, :], lane[:, None], (sizes.keys, sizes.width))
        v = _read(value, head, j[:, None], value_lane, (sizes.keys, sizes.value_width))
        logits = _products(q, k, sizes) * sizes.scale
        logits = tl.where(_is_seen(sizes, i, j[None, :]), logits, -float("inf"))
        higher = tl.maximum(peak, tl.max(logits, 1, keep_dims=True))
        weights, decay = tl.exp(logits - higher), tl.exp(peak - higher)
        peak, mass = higher, mass * decay + tl.sum(weights, 1, keep_dims=True)
        weights *= _kept(dropout, sizes, head, i, j[None, :])
        total = dot(weights, v, total * decay, sizes.precision)
    total, extent = total / mass, (sizes.queries, sizes.value_width)
    _write(attended, head, i, total, extent)
    if moments is not None:
        tl.store(moments + 2 * (head.rows + i), peak, i < sizes.queries)
        tl.store(moments + 2 * (head.rows + i) + 1, 1 / mass, i < sizes.queries)


@triton.jit
def _weights(logits: tl.tensor, moments: tl.tensor, sizes: tl.tuple, place: tl.tuple) -> tl.tensor:
    head, i, j = place
    exists, at = i < sizes.queries, moments + 2 * (head.rows + i)
    weights = tl.exp(logits * sizes.scale - tl.load(at, exists)) * tl.load(at + 1, exists)
    return tl.where(exists & _is_seen(sizes, i, j), weights, 0.0)


@kernel
def _attend_backward(
    query: tl.tuple,
    key: tl.tuple,
    value: tl.tuple,
    attended: tl.tuple,
    incoming: tl.tuple,
    grads: tl.tuple,
    moments: tl.tensor,
    dropout: tl.tuple,
    sizes: tl.tuple,
    query_programs: tl.tensor,
) -> None:
    lane, value_lane = tl.arange(0, sizes.lanes), tl.arange(0, sizes.value_lanes)
    of_query, of_key = (sizes.queries, sizes.width), (sizes.keys, sizes.width)
    of_result, of_value = (sizes.queries, sizes.value_width), (sizes.keys, sizes.value_width)
    total = tl.zeros([sizes.own, sizes.lanes], tl.float32)
    if tl.program_id(0) < query_programs:
        head, begin = _place(sizes, tl.program_id(0), sizes.queries)
        own = begin + tl.arange(0, sizes.own)[:, None]
        q = _read(query, head, own, lane[None, :], of_query)
        g = _read(incoming, head, own, value_lane[None, :], of_result)
        along = g * _read(attended, head, own, value_lane[None, :], of_result)
        along = tl.sum(along, 1, keep_dims=True)
        for first in range(0, begin + sizes.own if sizes.causal else sizes.keys, sizes.others):
            j = first + tl.arange(0, sizes.others)
            k = _read(key, head, j[None, :], lane[:, None], of_key)
            v = _read(value, head, j[None, :], value_lane[:, None], of_value)
            rows = _read(key, head, j[:, None], lane[None, :], of_key)
            weights = _weights(_products(q, k, sizes), moments, sizes, (head, own, j[None, :]))
            slopes = _products(g, v, sizes) * _kept(dropout, sizes, head, own, j[None, :]) - along
            total = dot(weights * slopes, rows, total, sizes.precision)
        _write(grads[0], head, own, total * sizes.scale, of_query)
    else:
        head, begin = _place(sizes, tl.program_id(0) - query_programs, sizes.keys)
        own = begin + tl.arange(0, sizes.own)[:, None]
        own_key = _read(key, head, own, lane[None, :], of_key)
        own_value = _read(value, head, own, value_lane[None, :], of_value)
        grad_value = tl.zeros([sizes.own, sizes.value_lanes], tl.float32)
        for first in range(begin if sizes.causal else 0, sizes.queries, sizes.others):
            i = first + tl.arange(0, sizes.others)
            columns = _read(query, head, i[None, :], lane[:, None], of_query)
            rows = _read(query, head, i[:, None], lane[None, :], of_query)
            grad_columns = _read(incoming, head, i[None, :], value_lane[:, None], of_result)
            grad_rows = _read(incoming, head, i[:, None], value_lane[None, :], of_result)
            results = _read(attended, head, i[:, None], value_lane[None, :], of_result)
            logits, kept = (
                _products(own_key, columns, sizes),
                _kept(dropout, sizes, head, i[None, :], own),
            )
            weights = _weights(logits, moments, sizes, (head, i[None, :], own))
            grad_value = dot(weights * kept, grad_rows, grad_value, sizes.precision)
            slopes = _products(own_value, grad_columns, sizes) * kept
            slopes -= tl.sum(grad_rows * results, 1)[None, :]
            total = dot(weights * slopes, rows, total, sizes.precision)
        _write(grads[1], head, own, total * sizes.scale, of_key)
        _write(grads[2], head, own, grad_value, of_value)


class Attention(NamedTuple):
    query: Tensor  # These three are `[sample, token, heads * width]`.
    key: Tensor
    value: Tensor
    heads: int = 1
    scale: float = 1.0
    causal: bool = False
    dropout: Any = None
    site: int = 0

    def _launch(self, function: Any, sides: int, **arguments: Any) -> None:
        """Programs take the queries, and with two `sides` more take the keys."""
        (batch, queries, width), (_, keys, values) = self.query.shape, self.value.shape
        widths = width // self.heads, values // self.heads
        lanes = [block(own, 16, 128) for own in widths]
        tokens = 16, 16 if keys <= 16 or max(lanes) > 32 else 32
        constants = map(tl.constexpr, (self.causal, *tokens, *lanes, dot_precision()))
        programs = [batch * self.heads * triton.cdiv(count, 16) for count in (queries, keys)]
        function(
            sum(programs[:sides]),
            query=view(self.query),
            key=view(self.key),
            value=view(self.value),
            dropout=self.dropout,
            sizes=Sizes(
                self.heads, queries, keys, *widths, float(self.scale), self.site, *constants
            ),
            **arguments,
            **({"query_programs": programs[0]} if sides == 2 else {}),
            num_warps=min(tokens[1] * max(lanes) // 128, 8),
            num_stages=1,
        )

    def forward(self, attended: Tensor, moments: Tensor | None) -> None:
        """`moments` is `[sample, head, query, 2]`."""
        self._launch(_attend, 1, attended=view(attended), moments=moments)

    def backward(
        self, attended: Tensor, moments: Tensor, incoming: Tensor, grads: tuple[Tensor, ...]
    ) -> None:
        self._launch(
            *(_attend_backward, 2),
            attended=view(attended),
            incoming=view(incoming),
            grads=tuple(map(view, grads)),
            moments=moments,
        )
