"""A program's part of a sample, and the sums over the whole sample that a norm needs.

A tile is some channels of a stretch of the padded time axis, as one flat vector. Each row holds the
values of the step that it reflects, so a window is always adjacent rows. A series that fits is one
stretch. Otherwise the stretches overlap by as much as a level's two filters reach.

If a tile is not the whole sample, a norm's sums pass through memory. The kernel is then launched
once more for each norm: it runs up to that norm, and leaves its tile's share in the `Exchange`.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import divided, load, store

_SHARES = tl.constexpr(128)


class Sizes(NamedTuple):
    length: Any
    channels: Any
    period: Any  # These three are `Divisor`s. Of the reflections.
    stretches: Any
    columns: Any  # The tiles across the channels.
    overlap: Any
    steps: Any  # These two are a tile's constants.
    width: Any


class Exchange(NamedTuple):
    shares: Any  # [2, programs, 3]
    stop: Any  # The step whose norm ends this launch, or 2.


class Tile(NamedTuple):
    sample: Any
    term: Any  # Which of all samples' stretches it is.
    begin: Any
    first_channel: Any
    t: Any  # These and the rest have a value for each element.
    c: Any
    used: Any
    is_real: Any  # It is not padding.
    is_own: Any  # Nor is it in the overlap.


@triton.jit
def own_tile(sizes: tl.tuple) -> Tile:
    term, column = divided(tl.program_id(0), sizes.columns)
    sample, stretch = divided(term, sizes.stretches)
    i, begin = tl.arange(0, sizes.steps * sizes.width), stretch * (-2 * sizes.overlap + sizes.steps)
    row, c, begin = i // sizes.width, column * sizes.width + i % sizes.width, begin - sizes.overlap
    _, phase = divided(tl.abs(begin + row), sizes.period)
    t, used = tl.minimum(phase, sizes.period.value - phase), c < sizes.channels
    is_real = used & (t == begin + row)
    is_own = is_real & (row >= sizes.overlap) & (row + sizes.overlap < sizes.steps)
    return Tile(sample, term, begin, column * sizes.width, t, c, used, is_real, is_own)


@triton.jit
def read(view: tl.tuple, tile: tl.tuple) -> tl.tensor:
    return load(view, tile.sample, tile.t, tile.c, tile.used)


@triton.jit
def write(view: tl.tuple, tile: tl.tuple, value: tl.tensor) -> None:
    store(view, tile.sample, tile.t, tile.c, value, tile.is_own)


@triton.jit
def rows(sizes: tl.tuple, values: tl.tensor, row: tl.tensor) -> tl.tensor:
    """For each of several rows of each element, the value of its channel there."""
    index = row * sizes.width + tl.arange(0, values.numel) % sizes.width
    return tl.reshape(tl.gather(values, tl.reshape(index, [index.numel]), 0), index.shape)


@triton.jit
def is_past(exchange: tl.tuple, STEP: tl.constexpr) -> tl.tensor:
    return True if exchange is None else exchange.stop > STEP


@triton.jit
def _shares(exchange: tl.tuple, program: tl.tensor, STEP: tl.constexpr) -> tl.tensor:
    return exchange.shares + 3 * (program.to(tl.int64) + STEP * tl.num_programs(0))


@triton.jit
def moments(
    sizes: tl.tuple, tile: tl.tuple, values: tl.tensor, exchange: tl.tuple, STEP: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The sample's mean and 1 / std."""
    count, mean, squares = tl.cast(sizes.length, tl.float32) * sizes.channels, 0.0, 0.0
    if exchange is None:
        mean, squares = _own_moments(tile, values, count)
    elif exchange.stop == STEP:
        own, at = tl.sum(tile.is_own.to(tl.float32)), _shares(exchange, tl.program_id(0), STEP)
        mean, squares = _own_moments(tile, values, own)
        tl.store(at, own)
        tl.store(at + 1, mean)
        tl.store(at + 2, squares)
    else:
        tiles = sizes.stretches.value * sizes.columns.value
        first = _shares(exchange, tile.sample * tiles, STEP)
        sums, origin = tl.zeros([_SHARES], tl.float32), tl.load(first + 1)
        deviations = sums
        for done in range(0, tiles, _SHARES):
            i = done + tl.arange(0, _SHARES)
            weight = tl.load(first + 3 * i, i < tiles, other=0.0)
            sums += weight * (tl.load(first + 3 * i + 1, i < tiles, other=0.0) - origin)
        mean = origin + tl.sum(sums) / count
        for done in range(0, tiles, _SHARES):
            i = done + tl.arange(0, _SHARES)
            shift = tl.load(first + 3 * i + 1, i < tiles, other=0.0) - mean
            deviations += tl.load(first + 3 * i, i < tiles, other=0.0) * shift * shift
            deviations += tl.load(first + 3 * i + 2, i < tiles, other=0.0)
        squares = tl.sum(deviations)
    return mean, 1 / tl.sqrt(squares / count + 1e-5)


@triton.jit
def _own_moments(tile: tl.tuple, values: tl.tensor, count: tl.tensor) -> tuple[tl.tensor, ...]:
    mean = tl.sum(tl.where(tile.is_own, values, 0.0)) / count
    return mean, tl.sum(tl.where(tile.is_own, (values - mean) * (values - mean), 0.0))


@triton.jit
def means(
    sizes: tl.tuple, tile: tl.tuple, pair: tl.tuple, exchange: tl.tuple, STEP: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Of two vectors, over the sample."""
    both = tl.join(tl.where(tile.is_own, pair[0], 0.0), tl.where(tile.is_own, pair[1], 0.0))
    which, totals = tl.arange(0, 2), tl.zeros([2], tl.float32)
    if exchange is None:
        totals = tl.sum(both, 0)
    elif exchange.stop == STEP:
        tl.store(_shares(exchange, tl.program_id(0), STEP) + which, tl.sum(both, 0))
    else:
        tiles = sizes.stretches.value * sizes.columns.value
        first, sums = (
            _shares(exchange, tile.sample * tiles, STEP),
            tl.zeros([_SHARES, 2], tl.float32),
        )
        for done in range(0, tiles, _SHARES):
            i = done + tl.arange(0, _SHARES)[:, None]
            sums += tl.load(first + 3 * i + which, i < tiles, other=0.0)
        totals = tl.sum(sums, 0)
    return tl.split(totals / (tl.cast(sizes.length, tl.float32) * sizes.channels))
