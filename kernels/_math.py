"""Tile products, compensated sums, activations and the dropout mask."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor


def dot_precision() -> str:
    """Triton's own default is TF32, whatever PyTorch has been told."""
    return "tf32" if torch.backends.cuda.matmul.fp32_precision == "tf32" else "ieee"


@triton.jit
def _nearest_tf32(x: tl.tensor) -> tl.tensor:
    rounded = ((x.to(tl.int32, bitcast=True) + 0x1000) & -0x2000).to(tl.float32, bitcast=True)
    return tl.where(x == x, rounded, x)


@triton.jit
def dot(a: tl.tensor, b: tl.tensor, total: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """Tensor cores cut their inputs short, which would shrink every product."""
    if PRECISION == "tf32":
        a, b = _nearest_tf32(a), _nearest_tf32(b)
    return tl.dot(a, b, total, input_precision=PRECISION)


@triton.jit
def product(a: tl.tensor, b: tl.tensor, total: tl.tensor) -> tl.tensor:
    """`total + a @ b` in full precision, at any depth."""
    if a.shape[1] >= 16:
        total = tl.dot(a, b, total, input_precision="ieee")
    else:
        # With the depth as the middle axis, Triton would make this a product in TF32.
        total += tl.sum(tl.trans(a)[:, :, None] * b[:, None, :], 0)
    return total


@triton.jit
def picked(tile: tl.tensor, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """`tile[row, column]`, through shared memory."""
    index = row * tile.shape[1] + column
    flat = tl.gather(tl.reshape(tile, [tile.numel]), tl.reshape(index, [index.numel]), 0)
    return tl.reshape(flat, index.shape)


@triton.jit
def add_product(
    total: tl.tensor,
    lefts: tl.tuple,
    rights: tl.tuple,
    depth: tl.tensor,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """total += the sum over k < depth of left[k * left_step] * right[k * right_step].

    Each side is its pointers, their mask and their step. The left is a column and the right a row.
    """
    left, left_mask, left_step = lefts
    right, right_mask, right_step = rights
    left_step, right_step = tl.cast(left_step, tl.int64), tl.cast(right_step, tl.int64)
    k = tl.arange(0, DEPTH)
    left, right = left + k[None, :] * left_step, right + k[:, None] * right_step
    for first in range(0, depth, DEPTH):
        inside = k < depth - first
        a = tl.load(left, left_mask & inside[None, :], other=0.0).to(tl.float32)
        b = tl.load(right, inside[:, None] & right_mask, other=0.0).to(tl.float32)
        total = dot(a, b, total, PRECISION)
        left += left_step * DEPTH
        right += right_step * DEPTH
    return total


@triton.jit
def add_compensated(running: tl.tuple, value: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Kahan's sum, as the total and what rounding has added to it."""
    total, excess = running
    value -= excess
    result = total + value
    return result, (result - total) - value


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    """The rational fit of csrc/simd/math.h: 3e-7 relative everywhere, and no libdevice call."""
    x = tl.where(x > 9.2, 9.2, tl.where(x < -9.2, -9.2, x))
    s = x * x
    top = (
        ((1.306776829e-08 * s + 2.040708710e-05) * s + 3.483554969e-03) * s + 1.337098373e-01
    ) * s
    low = (
        ((7.660592432e-07 * s + 3.265780830e-04) * s + 2.583147520e-02) * s + 4.670430269e-01
    ) * s
    return x * (top + 1.0) / (low + 1.0)


@triton.jit
def gelu(x: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Its value and its slope."""
    cdf = 0.5 + 0.5 * tl.erf(x * 0.7071067811865476)
    return x * cdf, cdf + x * tl.exp(-0.5 * x * x) * 0.3989422804014327


@triton.jit
def _scramble(value: tl.tensor) -> tl.tensor:
    value *= 0x21F0AAAD
    return (value ^ (value >> 15)) * 0x735A2D97


@triton.jit
def _mix(value: tl.tensor) -> tl.tensor:
    value = _scramble(value ^ (value >> 16))
    return value ^ (value >> 15)


class Dropout(NamedTuple):
    seed: Any  # On the device, so that each replay of a CUDA graph draws a new mask.
    threshold: Any
    scale: Any


def dropout_of(seed: Tensor | None, probability: float) -> Dropout | None:
    scale = 1 / (1 - probability) if probability < 1 else 0.0
    return None if seed is None else Dropout(seed, int(probability * 2**24), scale)


@triton.jit
def dropout_factor(
    dropout: tl.tuple, sample: tl.tensor, row: tl.tensor, step: tl.tensor
) -> tl.tensor:
    """Zero or the scale, by the hash of tsfast/reference/masks.py."""
    seed = tl.load(dropout.seed)
    row_key = _mix(_mix(tl.cast(row, tl.uint32)) ^ (seed >> 32).to(tl.uint32))
    position_key = _mix(_mix(sample.to(tl.uint32) + seed.to(tl.uint32)) + step.to(tl.uint32))
    kept = (_scramble(position_key ^ row_key) >> 8).to(tl.int32) >= dropout.threshold
    return tl.where(kept, dropout.scale, 0.0)
