"""Heads of under 16 channels: a thread takes one complex number through all three branches."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from tsfast.kernels._common import divided
from tsfast.kernels._tape import kernel

THREADS, SAMPLES = tl.constexpr(128), tl.constexpr(4)


class Sizes(NamedTuple):
    batch: Any
    heads: Any  # These three are a `Divisor` each.
    width: Any
    frequencies: Any
    steps: Any


@triton.jit
def _load(at: tl.tensor, mask: tl.tensor) -> tl.tuple:
    return tl.load(at, mask, other=0.0), tl.load(at + 1, mask, other=0.0)


@triton.jit
def _store(at: tl.tensor, real: tl.tensor, imaginary: tl.tensor, mask: tl.tensor) -> None:
    tl.store(at, real, mask)
    tl.store(at + 1, imaginary, mask)


@triton.jit
def _branches(at: tl.tensor, parity: tl.tensor, mask: tl.tensor, READS: tl.constexpr) -> tl.tuple:
    """What each branch takes of the two parities, by the table's first column or its second."""
    even, odd = _load(at, mask), _load(at + parity, mask)
    real, imaginary = even[0] + odd[0], even[1] + odd[1]
    if READS:
        taken = even, odd, (real * 0.5, imaginary * 0.5)
    else:
        half = (even[0] - odd[0]) * 0.5, (even[1] - odd[1]) * 0.5
        taken = half, (-half[0], -half[1]), (real, imaginary)
    return taken


@triton.jit
def _added(total: tl.tuple, a: tl.tuple, b: tl.tuple, CONJUGATE: tl.constexpr) -> tl.tuple:
    """`total + a * b`, where `CONJUGATE` is of b."""
    turned = -b[1] if CONJUGATE else b[1]
    return total[0] + a[0] * b[0] - a[1] * turned, total[1] + a[0] * turned + a[1] * b[0]


@kernel
def mix(
    spectra: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    mixed: tl.tensor,
    sizes: tl.tuple,
    WIDTH: tl.constexpr,
) -> None:
    """Without `bias`, this is the backward pass."""
    rest, f = divided(tl.program_id(0) * THREADS + tl.arange(0, THREADS), sizes.frequencies)
    rest, column = divided(rest, sizes.width)
    sample, head = divided(rest, sizes.heads)
    width, parts, exists = sizes.width.value, 2 * sizes.frequencies.value, sample < sizes.batch
    parity, place = sizes.heads.value * width * parts, head * width * parts + 2 * f
    start, zero = sample.to(tl.int64) * (2 * parity) + place, tl.zeros([THREADS], tl.float32)
    weight += head * width * width * parts + 2 * f
    if bias is None:
        weight, step = weight + column * width * parts, parts
        totals = (zero, zero), (zero, zero), (zero, zero)
    else:
        weight, step = weight + column * parts, width * parts
        bias += place + column * parts
        totals = [_load(bias + b * parity, exists) for b in (0, 1, 2)]
    for k in tl.static_range(WIDTH):
        inside = exists & (k < width)
        taken = _branches(spectra + start + k * parts, parity, inside, bias is not None)
        own = [_load(weight + (b * parity * width + k * step), inside) for b in (0, 1, 2)]
        totals = [_added(totals[b], taken[b], own[b], bias is None) for b in (0, 1, 2)]
    first, second, mean = totals
    if bias is None:
        even = first[0] + mean[0] * 0.5, first[1] + mean[1] * 0.5
        odd = second[0] + mean[0] * 0.5, second[1] + mean[1] * 0.5
    else:
        half = (first[0] - second[0]) * 0.5, (first[1] - second[1]) * 0.5
        even, odd = (mean[0] + half[0], mean[1] + half[1]), (mean[0] - half[0], mean[1] - half[1])
    # The inverse transform is only defined if frequency zero and the Nyquist frequency are real.
    is_free, at = (f != 0) & (2 * f != sizes.steps), mixed + start + column * parts
    _store(at, even[0], tl.where(is_free, even[1], 0.0), exists)
    _store(at + parity, odd[0], tl.where(is_free, odd[1], 0.0), exists)


@kernel
def weight_gradient(
    spectra: tl.tensor,
    grad_mixed: tl.tensor,
    grad_weight: tl.tensor,
    grad_bias: tl.tensor,
    span: tl.tensor,
    sizes: tl.tuple,
) -> None:
    """Each `span` of samples has its own gradients, one after another."""
    width, parts = sizes.width.value, 2 * sizes.frequencies.value
    parity = sizes.heads.value * width * parts
    tiles = tl.cdiv(parity // 2 * width, THREADS)
    split, entry = (
        tl.program_id(0) // tiles,
        tl.program_id(0) % tiles * THREADS + tl.arange(0, THREADS),
    )
    rest, f = divided(entry, sizes.frequencies)
    channel, column = divided(rest, sizes.width)
    head, row = divided(channel, sizes.width)
    exists, place = head < sizes.heads.value, (head * width + column) * parts + 2 * f
    zero = tl.zeros([THREADS], tl.float32)
    totals = (zero, zero), (zero, zero), (zero, zero)
    sums = totals
    for first in range(split * span, tl.minimum(split * span + span, sizes.batch), SAMPLES):
        for k in tl.static_range(SAMPLES):
            start, inside = (
                tl.cast(first + k, tl.int64) * (2 * parity),
                exists & (first + k < sizes.batch),
            )
            taken = _branches(spectra + start + (channel * parts + 2 * f), parity, inside, True)
            g = _branches(grad_mixed + start + place, parity, inside, False)
            totals = [_added(totals[b], g[b], taken[b], True) for b in (0, 1, 2)]
            sums = [(sums[b][0] + g[b][0], sums[b][1] + g[b][1]) for b in (0, 1, 2)]
    # The inverse transform counts each frequency twice, but for zero and the Nyquist frequency.
    scale = tl.where((f == 0) | (2 * f == sizes.steps), 1.0, 2.0) / sizes.steps
    for b in tl.static_range(3):
        start = (3 * split + b).to(tl.int64) * parity
        if grad_weight is not None:
            at = grad_weight + start * width + 2 * entry
            _store(at, scale * totals[b][0], scale * totals[b][1], exists)
        if grad_bias is not None:
            _store(
                grad_bias + start + place,
                scale * sums[b][0],
                scale * sums[b][1],
                exists & (row == 0),
            )
