"""Heads of 16 channels or more: a product of tiles for each frequency."""

import triton
import triton.language as tl
from tsfast.kernels._math import dot
from tsfast.kernels._tape import kernel


@triton.jit
def _coefficients(branch: tl.tensor, READS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    even, odd = tl.where(branch == 0, 1.0, 0.0), tl.where(branch == 1, 1.0, 0.0)
    if READS:
        even, odd = tl.where(branch == 2, 0.5, even), tl.where(branch == 2, 0.5, odd)
    else:
        even, odd = tl.where(branch == 2, 1.0, even - 0.5), tl.where(branch == 2, 1.0, odd - 0.5)
    return even, odd


@triton.jit
def _parts(tile: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """From `[rows, columns, 2F]` to the real and the imaginary `[F, rows, columns]`."""
    real, imaginary = tl.split(
        tl.reshape(tile, [tile.shape[0], tile.shape[1], tile.shape[2] // 2, 2])
    )
    return tl.permute(real, [2, 0, 1]), tl.permute(imaginary, [2, 0, 1])


@triton.jit
def _joined(real: tl.tensor, imaginary: tl.tensor) -> tl.tensor:
    pairs = tl.join(tl.permute(real, [1, 2, 0]), tl.permute(imaginary, [1, 2, 0]))
    return tl.reshape(pairs, [real.shape[1], real.shape[2], 2 * real.shape[0]])


@triton.jit
def _branch_input(
    at: tl.tensor, parity_stride: tl.tensor, mask: tl.tensor, branch: tl.tensor, READS: tl.constexpr
) -> tl.tensor:
    even, odd = _coefficients(branch, READS)
    return even * tl.load(at, mask, other=0.0) + odd * tl.load(at + parity_stride, mask, other=0.0)


@triton.jit
def _add_complex_product(
    real: tl.tensor, imaginary: tl.tensor, left: tl.tuple, right: tl.tuple, PRECISION: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    real = dot(left[0], right[0], real, PRECISION)
    real = dot(-left[1], right[1], real, PRECISION)
    imaginary = dot(left[0], right[1], imaginary, PRECISION)
    imaginary = dot(left[1], right[0], imaginary, PRECISION)
    return real, imaginary


@triton.jit
def _tile(
    rows: tl.tensor, width: tl.tensor, parts: tl.tensor, TILE: tl.constexpr, PARTS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """This program's outer index, and its rows, columns and parts as axes of one tile."""
    program, along, across = tl.program_id(0), tl.cdiv(parts, PARTS), tl.cdiv(width, TILE)
    part = (program % along * PARTS + tl.arange(0, PARTS))[None, None, :]
    column = (program // along % across * TILE + tl.arange(0, TILE))[None, :, None]
    rest, down = program // along // across, tl.cdiv(rows, TILE)
    return (
        (rest // down).to(tl.int64),
        (rest % down * TILE + tl.arange(0, TILE))[:, None, None],
        column,
        part,
    )


@kernel
def mix(
    spectra: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    mixed: tl.tensor,
    batch: tl.tensor,
    heads: tl.tensor,
    width: tl.tensor,
    steps: tl.tensor,
    TILE: tl.constexpr,
    PARTS: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Without `bias`, this is the backward pass."""
    parts = steps // 2 * 2 + 2
    head, sample, column, part = _tile(batch, width, parts, TILE, PARTS)
    parity_stride = tl.cast(heads, tl.int64) * width * parts
    start = 2 * sample * parity_stride + head * width * parts + part
    outer, inner = (sample < batch) & (part < parts), (column < width) & (part < parts)
    even = tl.zeros([TILE, TILE, PARTS], tl.float32)
    odd = even
    for branch in range(3):
        own = branch * heads + head
        real = tl.zeros([PARTS // 2, TILE, TILE], tl.float32)
        imaginary = real
        for first in range(0, width, DEPTH):
            k = first + tl.arange(0, DEPTH)
            at, mask = (
                spectra + (start + k[None, :, None] * parts),
                outer & (k < width)[None, :, None],
            )
            left = _parts(_branch_input(at, parity_stride, mask, branch, bias is not None))
            row = k[:, None, None]
            entry = column * width + row if bias is None else row * width + column
            w = tl.load(
                weight + own * width * width * parts + (entry * parts + part),
                inner & (row < width),
                other=0.0,
            )
            if bias is None:
                w = tl.where(part % 2 == 1, -w, w)
            real, imaginary = _add_complex_product(real, imaginary, left, _parts(w), PRECISION)
        product = _joined(real, imaginary)
        if bias is not None:
            product += tl.load(bias + (own * width + column) * parts + part, inner, other=0.0)
        to_even, to_odd = _coefficients(branch, bias is None)
        even += to_even * product
        odd += to_odd * product
    # The inverse transform is only defined if frequency zero and the Nyquist frequency are real.
    is_free = (part != 1) & (part != steps + 1) | (part % 2 == 0)
    at = mixed + (start + column * parts)
    tl.store(at, tl.where(is_free, even, 0.0), outer & inner)
    tl.store(at + parity_stride, tl.where(is_free, odd, 0.0), outer & inner)


@kernel
def weight_gradient(
    spectra: tl.tensor,
    grad_mixed: tl.tensor,
    grad_weight: tl.tensor,
    grad_bias: tl.tensor,
    span: tl.tensor,
    batch: tl.tensor,
    heads: tl.tensor,
    width: tl.tensor,
    steps: tl.tensor,
    TILE: tl.constexpr,
    PARTS: tl.constexpr,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Each `span` of samples has its own gradients, one after another."""
    parts = steps // 2 * 2 + 2
    own, row, column, part = _tile(width, width, parts, TILE, PARTS)
    split, branch = (own // (3 * heads)).to(tl.int32), own // heads % 3
    start = own % heads * width * parts + part
    parity_stride = tl.cast(heads, tl.int64) * width * parts
    outer, inner = (row < width) & (part < parts), (column < width) & (part < parts)
    real = tl.zeros([PARTS // 2, TILE, TILE], tl.float32)
    imaginary, totals = real, tl.zeros([DEPTH, TILE, PARTS], tl.float32)
    for first in range(split * span, tl.minimum(split * span + span, batch), DEPTH):
        k = first + tl.arange(0, DEPTH)
        at = spectra + (start + row * parts + 2 * k[None, :, None] * parity_stride)
        inputs = _branch_input(at, parity_stride, outer & (k < batch)[None, :, None], branch, True)
        at = grad_mixed + (start + column * parts + 2 * k[:, None, None] * parity_stride)
        g = _branch_input(at, parity_stride, inner & (k < batch)[:, None, None], branch, False)
        conjugate = _parts(tl.where(part % 2 == 1, -inputs, inputs))
        real, imaginary = _add_complex_product(real, imaginary, conjugate, _parts(g), PRECISION)
        totals += g
    # The inverse transform counts each frequency twice, but for zero and the Nyquist frequency.
    scale = tl.where((part < 2) | (part // 2 * 2 == steps), 1.0, 2.0) / steps
    if grad_weight is not None:
        at = grad_weight + ((own * width + row) * width + column) * parts + part
        tl.store(at, scale * _joined(real, imaginary), outer & inner)
    if grad_bias is not None:
        at = grad_bias + (own * width + column) * parts + part
        tl.store(at, scale * tl.sum(totals, 0, keep_dims=True), inner & (tl.min(row) == 0))
