"""The layers, as the phases of Note [Phases]. A unit is some channels of one sample.

Each step counts the scores above its segment's to find where it goes, so there is no sort. The
backward pass gathers from the same place.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import is_due, load, store
from tsfast.kernels._tape import kernel


class Layer(NamedTuple):
    """Its segments of `steps` begin at `start`. The next layer drops the steps before `live`."""

    x: Any
    y: Any  # Backward, its gradient.
    first_score: Any
    first_stitch: Any
    count: Any
    start: Any
    steps: Any
    live: Any


@triton.jit
def _destinations(layer: tl.tuple, scores: tl.tensor, t: tl.tensor) -> tl.tensor:
    """By each segment's place in the stable descending order, where NaN comes first."""
    scores += layer.first_score
    segment = tl.minimum(tl.maximum(t - layer.start, 0) // layer.steps, layer.count - 1)
    own, rank = tl.load(scores + segment), tl.zeros_like(t)
    for first in range(0, layer.count, 8):
        for ahead in tl.static_range(8):
            k = first + ahead
            other = tl.load(scores + k, k < layer.count, other=0.0) + tl.zeros_like(own)
            higher = (other > own) | ((other != other) & (own == own))
            tied = (other == own) | ((other != other) & (own != own))
            rank += ((k < layer.count) & (higher | (tied & (k < segment)))).to(tl.int32)
    return t + (rank - segment) * layer.steps


@triton.jit
def _unit(phases: tl.tuple, channels: tl.tensor, CHANNELS: tl.constexpr) -> tuple[tl.tensor, ...]:
    """This program's sample and channels, and which of the unit's sharers it is."""
    unit, across = tl.program_id(0) // phases.sharers, tl.cdiv(channels, CHANNELS)
    c = unit % across * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    return unit // across, c, tl.program_id(0) % phases.sharers


@kernel
def shuffle(
    layers: tl.tuple,
    scores: tl.tensor,
    stitch: tl.tensor,
    length: tl.tensor,
    channels: tl.tensor,
    phases: tl.tuple,
    STEPS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    sample, c, part = _unit(phases, channels, CHANNELS)
    for index in tl.static_range(len(layers)):
        layer = layers[index]
        if is_due(phases, index):
            weights = stitch + layer.first_stitch
            for first in range(part * STEPS, length, phases.sharers * STEPS):
                t = first + tl.arange(0, STEPS)[:, None]
                to, exists = _destinations(layer, scores, t), (t < length) & (c < channels)
                moves, stays = exists & (t >= layer.start), exists & (t < layer.start)
                value = tl.load(weights) * load(layer.x, sample, t, c, moves)
                value += tl.load(weights + 1) * load(layer.x, sample, to, c, moves)
                store(layer.y, sample, to, c, value + tl.load(weights + 2), moves)
                if index == len(layers) - 1:
                    store(layer.y, sample, t, c, load(layers[0].x, sample, t, c, stays), stays)
            tl.debug_barrier()


@kernel
def unshuffle(
    layers: tl.tuple,
    results: tl.tuple,
    partials: tl.tuple,
    scores: tl.tensor,
    stitch: tl.tensor,
    length: tl.tensor,
    channels: tl.tensor,
    phases: tl.tuple,
    STEPS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """The last layer comes first. `partials` get each program's share of the stitch's gradient."""
    sample, c, part = _unit(phases, channels, CHANNELS)
    for index in tl.static_range(len(layers)):
        layer = layers[index]
        if is_due(phases, index):
            weights, zeros = stitch + layer.first_stitch, tl.zeros([STEPS, CHANNELS], tl.float32)
            moved_sum, stayed_sum, bias_sum = zeros, zeros, zeros
            for first in range(part * STEPS, length, phases.sharers * STEPS):
                t = first + tl.arange(0, STEPS)[:, None]
                to, exists = _destinations(layer, scores, t), (t < length) & (c < channels)
                moves = exists & (t >= layer.start)
                moved = load(layer.y, sample, to, c, moves & (to >= layer.live))
                stayed = load(layer.y, sample, t, c, moves & (t >= layer.live))
                total = tl.where(moves, tl.load(weights) * moved + tl.load(weights + 1) * stayed, 0)
                if partials is not None:
                    value = load(layer.x, sample, t, c, moves)
                    moved_sum += moved * value
                    stayed_sum += stayed * value
                    bias_sum += stayed
                if index == len(layers) - 1:  # The result copied the steps that it had lost.
                    total += load(layers[0].y, sample, t, c, exists & (t < layers[0].start))
                store(results[index], sample, t, c, total, exists)
            store(partials, index, 0, tl.program_id(0), tl.sum(moved_sum), None)
            store(partials, index, 1, tl.program_id(0), tl.sum(stayed_sum), None)
            store(partials, index, 2, tl.program_id(0), tl.sum(bias_sum), None)
            tl.debug_barrier()
