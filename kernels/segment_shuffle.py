"""segment_shuffle: one launch for each layer, in each direction.

A program serves part of one source segment, and counts the higher scores to find where that goes,
so there is no sort. Its backward pass gathers from the same place. The scores' gradient adds two
launches: the inner products of all pairs of segments, and the derivative of NeuralSort.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, kernel, load, store, view

from tsfast.declarations.segment_shuffle import Arguments, Outputs

_BLOCK = 512


@triton.jit
def _rank(scores: tl.tensor, count: tl.tensor, segment: tl.tensor) -> tl.tensor:
    """Its place in the stable descending order, where NaN comes first."""
    own, rank = tl.load(scores + segment + tl.zeros([128], tl.int32)), 0
    for first in range(0, count, 128):
        k = first + tl.arange(0, 128)
        other = tl.load(scores + k, k < count, other=0.0)
        higher = (other > own) | ((other != other) & (own == own))
        tied = (other == own) | ((other != other) & (own != own))
        rank += tl.sum(((k < count) & (higher | (tied & (k < segment)))).to(tl.int32))
    return rank


@triton.jit
def _piece(
    count: tl.tensor,
    start: tl.tensor,
    steps: tl.tensor,
    batch: tl.tensor,
    channels: tl.tensor,
    BLOCK: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """This program's segment and elements. Segment `count` is the steps before `start`."""
    tiles = tl.cdiv(tl.cast(batch, tl.int64) * steps * channels, BLOCK)
    segment = tl.minimum(tl.program_id(0) // tiles, count)
    i = (tl.program_id(0) - segment * tiles) * BLOCK + tl.arange(0, BLOCK)
    span, row = tl.where(segment < count, steps, start), i // channels
    return (
        segment.to(tl.int32),
        row // span,
        (row % span).to(tl.int32),
        i % channels,
        row // span < batch,
    )


@kernel
def _shuffle(
    x: tl.tuple,
    original: tl.tuple,
    y: tl.tuple,
    scores: tl.tensor,
    stitch: tl.tensor,
    count: tl.tensor,
    start: tl.tensor,
    steps: tl.tensor,
    batch: tl.tensor,
    channels: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    segment, sample, t, c, inside = _piece(count, start, steps, batch, channels, BLOCK)
    if segment < count:
        to = start + _rank(scores, count, segment) * steps + t
        value = tl.load(stitch) * load(x, sample, start + segment * steps + t, c, inside)
        value += tl.load(stitch + 1) * load(x, sample, to, c, inside)
        store(y, sample, to, c, value + tl.load(stitch + 2), inside)
    else:
        store(y, sample, t, c, load(original, sample, t, c, inside), inside)


@kernel
def _unshuffle(
    x: tl.tuple,
    grad_y: tl.tuple,
    grad_result: tl.tuple,
    grad_x: tl.tuple,
    partials: tl.tensor,
    scores: tl.tensor,
    stitch: tl.tensor,
    live: tl.tensor,
    restored: tl.tensor,
    count: tl.tensor,
    start: tl.tensor,
    steps: tl.tensor,
    batch: tl.tensor,
    channels: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """The next layer dropped the steps before `live`. The result copied those before `restored`."""
    segment, sample, t, c, inside = _piece(count, start, steps, batch, channels, BLOCK)
    total = tl.zeros([BLOCK], tl.float32)
    if segment < count:
        to = start + _rank(scores, count, segment) * steps + t
        t += start + segment * steps
        moved = load(grad_y, sample, to, c, inside & (to >= live))
        stayed = load(grad_y, sample, t, c, inside & (t >= live))
        total = tl.load(stitch) * moved + tl.load(stitch + 1) * stayed
        if partials is not None:
            value, own = load(x, sample, t, c, inside), partials + 3 * tl.program_id(0).to(tl.int64)
            tl.store(own, tl.sum(moved * value))
            tl.store(own + 1, tl.sum(stayed * value))
            tl.store(own + 2, tl.sum(stayed))
    total += load(grad_result, sample, t, c, inside & (t < restored))
    store(grad_x, sample, t, c, total, inside)


@kernel
def _inner_products(
    x: tl.tuple,
    grad_y: tl.tuple,
    partials: tl.tuple,
    splits: tl.tensor,
    live: tl.tensor,
    count: tl.tensor,
    start: tl.tensor,
    steps: tl.tensor,
    batch: tl.tensor,
    channels: tl.tensor,
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    split, tile, across = (
        tl.program_id(0) % splits,
        tl.program_id(0) // splits,
        tl.cdiv(count, TILE),
    )
    j = (tile // across * TILE + tl.arange(0, TILE))[:, None]
    k = (tile % across * TILE + tl.arange(0, TILE))[None, :]
    total, chunks = tl.zeros([TILE, TILE], tl.float32), tl.cdiv(steps * channels, DEPTH)
    for chunk in range(split, batch * chunks, splits):
        sample, i = chunk // chunks, chunk % chunks * DEPTH + tl.arange(0, DEPTH)
        t, c, inside = start + i // channels, i % channels, i < steps * channels
        at = j * steps + t[None, :]
        g = load(grad_y, sample, at, c[None, :], inside[None, :] & (j < count) & (at >= live))
        values = load(x, sample, k * steps + t[:, None], c[:, None], inside[:, None] & (k < count))
        total = tl.dot(g, values, total, input_precision=PRECISION)
    store(partials, split, j, k, total, (j < count) & (k < count))


@kernel
def _score_gradient(
    products: tl.tensor,
    scores: tl.tensor,
    stitch: tl.tensor,
    grad_scores: tl.tensor,
    count: tl.tensor,
    temperature: tl.tensor,
    COUNT: tl.constexpr,
) -> None:
    """With D the gradient of the logits, r_j = n - 1 - 2j and c the column sums of D,
    d s_k = sum_j r_j D[j, k] - sum_m (c_k + c_m) sign(s_k - s_m).
    """
    k = tl.arange(0, COUNT)
    s = tl.load(scores + k, k < count, other=0.0).to(tl.float64)
    spread, total, columns = tl.zeros_like(s), tl.zeros_like(s), tl.zeros_like(s)
    for m in range(count):
        spread += tl.abs(s - tl.load(scores + m))
    for j in range(count):
        logits = tl.where(
            k < count, ((count - 1 - 2 * j) * s - spread) / temperature, -float("inf")
        )
        odds = tl.exp((logits - tl.max(logits)).to(tl.float32)).to(tl.float64)
        shares, row = odds / tl.sum(odds), tl.load(products + j * count + k, k < count, other=0.0)
        grad_logits = shares * (row - tl.sum(shares * row))
        total += (count - 1 - 2 * j) * grad_logits
        columns += grad_logits
    for m in range(count):
        other = tl.load(scores + m)
        sign = tl.where(s > other, 1.0, tl.where(s < other, -1.0, 0.0))
        total -= (columns + tl.sum(tl.where(k == m, columns, 0.0))) * sign
    tl.store(grad_scores + k, (total * tl.load(stitch) / temperature).to(tl.float32), k < count)


class _Layer(NamedTuple):
    place: int
    scores: slice
    geometry: tuple[int, int, int, int, int]  # Count, start, steps, batch and channels.

    def programs(self, with_leading_steps: bool) -> int:
        count, start, steps, batch, channels = self.geometry
        leading = triton.cdiv(batch * start * channels, _BLOCK) if with_leading_steps else 0
        return count * triton.cdiv(batch * steps * channels, _BLOCK) + leading


def _layers(x: Tensor, segments: Sequence[int]) -> Iterator[_Layer]:
    """Those that have enough steps to work on."""
    (batch, length, channels), start, first = x.shape, 0, 0
    for place, count in enumerate(segments):
        if count <= length - start:
            start += (length - start) % count
            geometry = (count, start, (length - start) // count, batch, channels)
            yield _Layer(place, slice(first, first + count), geometry)
        first += count


def saved_buffers(args: Arguments) -> list[Buffer]:
    """What passes between the layers."""
    return [((len(args.segments) - 1, *args.x.shape), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    x, scores, stitch = args.x, args.scores, args.stitch
    layers, source = list(_layers(x, args.segments)), x
    if not layers:
        outputs.y.copy_(x)
    for index, layer in enumerate(layers):
        is_last = layer is layers[-1]
        y = outputs.y if is_last else saved[0][index] if saved else common.floats(x, *x.shape)
        common.launch(
            *(_shuffle, layer.programs(is_last), view(source), view(x), view(y)),
            *(scores[layer.scores], stitch.view(-1, 3)[layer.place], *layer.geometry),
            BLOCK=_BLOCK,
        )
        source = y


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    x, scores, stitch = args.x, args.scores, args.stitch
    layers, grad_y = list(_layers(x, args.segments)), incoming.y
    if len(layers) < len(args.segments):
        for grad in (grads.scores, grads.stitch):
            if grad is not None:
                grad.zero_()
    if not layers:
        if grads.x is not None:
            grads.x.copy_(grad_y)
        return
    live = restored = layers[-1].geometry[1]
    for index, layer in reversed(list(enumerate(layers))):
        source = saved[0][index - 1] if index else x
        own = scores[layer.scores], stitch.view(-1, 3)[layer.place]
        if grads.scores is not None:
            products = _products(source, grad_y, live, layer)
            count = layer.geometry[0]
            arguments = (products, *own, grads.scores[layer.scores], count, args.temperature)
            size = common.block(count, 32, 4096)
            common.launch(
                _score_gradient,
                1,
                *arguments,
                COUNT=size,
                num_warps=common.block(size // 128, 1, 16),
            )
        result = common.floats(x, *x.shape) if index else grads.x
        partials = None if grads.stitch is None else common.floats(x, layer.programs(False), 3)
        common.launch(
            *(
                _unshuffle,
                layer.programs(index == 0),
                view(source),
                view(grad_y),
                view(incoming.y),
            ),
            *(view(result), partials, *own, live, 0 if index else restored, *layer.geometry),
            BLOCK=_BLOCK,
        )
        if partials is not None:
            torch.sum(partials, 0, out=grads.stitch.view(-1, 3)[layer.place])
        grad_y, live = result, layer.geometry[1]


def _products(x: Tensor, grad_y: Tensor, live: int, layer: _Layer) -> Tensor:
    count, _, steps, batch, channels = layer.geometry
    tile = common.block(count, common.MIN_DOT_SIZE, 32)
    tiles = triton.cdiv(count, tile) ** 2
    splits = common.splits_for(tiles, triton.cdiv(batch * triton.cdiv(steps * channels, 32), 4))
    partials = common.floats(x, splits, count, count)
    common.launch(
        *(_inner_products, tiles * splits, view(x), view(grad_y), view(partials), splits, live),
        *layer.geometry,
        TILE=tile,
        DEPTH=32,
        PRECISION=common.dot_precision(),
    )
    return partials.sum(0)
