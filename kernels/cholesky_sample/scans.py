"""Prefix sums of outer products over a problem's rows, in float64. A tile is `[left, right, row]`.

A program takes one span of the rows. It adds up all the rows before its span itself, which costs
far less than what is then done with each row's sum.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import address


class Scan(NamedTuple):
    """The sizes of a launch."""

    size: Any
    rank: Any
    span: Any
    spans: Any
    features: Any  # These two are a tile's constants.
    rows: Any


class Terms(NamedTuple):
    """Views of `[problem, feature, row]`. A row's term is `left * right / divisor`."""

    left: Any
    right: Any
    divisors: Any
    constant: Any  # In place of absent divisors.
    lefts: Any  # How many features `left` has.


class Place(NamedTuple):
    item: Any
    part: Any  # Which tile of the left features it is.
    a: Any  # The left and the right features.
    b: Any
    begin: Any  # Of the span, counted in the scan's direction.
    stop: Any


@triton.jit
def place_of(scan: tl.tuple, terms: tl.tuple, program: tl.tensor) -> Place:
    parts, lane = tl.cdiv(terms.lefts, scan.features), tl.arange(0, scan.features)
    unit, begin = program // scan.spans, program % scan.spans * scan.span
    a, stop = unit % parts * scan.features + lane, tl.minimum(begin + scan.span, scan.size)
    return Place(unit // parts, unit % parts, a[:, None, None], lane[None, :, None], begin, stop)


@triton.jit
def read(view: tl.tuple, place: tl.tuple, j: tl.tensor, i: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(address(view, place.item, j, i), mask, other=0.0).to(tl.float64)


@triton.jit
def divisors(terms: tl.tuple, place: tl.tuple, i: tl.tensor, inside: tl.tensor) -> tl.tensor:
    if terms.divisors is None:
        value = tl.cast(terms.constant, tl.float64)
    else:
        value = tl.where(inside, read(terms.divisors, place, 0, i, inside), 1.0)
    return value


@triton.jit
def _rows(scan: tl.tuple, first: tl.tensor, stop: tl.tensor, REVERSE: tl.constexpr) -> tl.tuple:
    order = first + tl.arange(0, scan.rows)[None, None, :]
    return scan.size - 1 - order if REVERSE else order, (order >= 0) & (order < stop)


@triton.jit
def _terms(scan: tl.tuple, terms: tl.tuple, place: tl.tuple, rows: tl.tuple) -> tl.tensor:
    i, inside = rows
    left = read(terms.left, place, place.a, i, inside & (place.a < terms.lefts))
    right = read(terms.right, place, place.b, i, inside & (place.b < scan.rank))
    return left * (1 / divisors(terms, place, i, inside)) * right


@triton.jit
def start(scan: tl.tuple, terms: tl.tuple, place: tl.tuple, REVERSE: tl.constexpr) -> tl.tensor:
    """The first carry. Each tile is shifted by a row, so that no row's own term is subtracted."""
    total = tl.zeros([scan.features, scan.features, scan.rows], tl.float64)
    for first in range(0, place.begin, scan.rows):
        total += _terms(scan, terms, place, _rows(scan, first, place.begin - 1, REVERSE))
    return total


@triton.jit
def advance(
    scan: tl.tuple,
    terms: tl.tuple,
    place: tl.tuple,
    first: tl.tensor,
    carry: tl.tensor,
    REVERSE: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """A tile's rows and their mask, the sum of the terms before each, and the next carry."""
    own = _terms(scan, terms, place, _rows(scan, first - 1, place.stop, REVERSE))
    i, inside = _rows(scan, first, place.stop, REVERSE)
    return i, inside, tl.sum(carry, 2, keep_dims=True) + tl.cumsum(own, 2), carry + own
