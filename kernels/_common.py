"""What the kernels share: launching, strided access, tile products, activations and dropout.

Note [Rules for the kernels]
The interpreter hides these faults, so the kernels avoid them by construction.
- A grid has one axis, since the other two stop at 65,535.
- No kernel reads what another program, or another thread of its own, writes in the same launch.
- Sums across programs go to partial buffers and are added in a fixed order. There are no atomics,
  and no autotuning, which would run a kernel more than once.
- Sizes are run-time values, so a new length compiles nothing. Inside a tuple, Triton compiles anew
  for a 1 or a multiple of 16 whatever it is told, so sizes travel there as their complements.
- Offsets are 64-bit.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

Buffer = tuple[Sequence[int], torch.dtype]

MIN_DOT_SIZE = 16
# About what it takes to fill a large GPU.
ENOUGH_PROGRAMS = 512


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, without a new compilation for each value that is 1 or a multiple of 16."""
    parameters = inspect.signature(function).parameters.values()
    values = [p.name for p in parameters if p.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=values)


def launch(function: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    function[(programs,)](*arguments, **options_for(constants, torch.version.hip is None))


def options_for(constants: dict[str, Any], is_nvidia: bool) -> dict[str, Any]:
    """Without a limit, ptxas spills a register or two to fit one more program on an SM."""
    most = min(255, 2**16 // (32 * constants.get("num_warps", 4)))
    return {**constants, "maxnreg": most} if is_nvidia else constants


def view(tensor: Tensor | None) -> Any:
    """A tensor with three axes as a kernel takes it: its pointer and its strides.

    The innermost is not complemented: knowing that it is 1 lets Triton coalesce.
    """
    if tensor is None:
        return None
    outer, middle, inner = tensor.stride()
    return tensor, ~outer, ~middle, inner


def floats(like: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


def or_zeros(grad: Tensor | None, like: Tensor) -> Tensor:
    return like.new_zeros(()).expand(like.shape) if grad is None else grad


def block(size: int, least: int, most: int) -> int:
    return min(max(triton.next_power_of_2(size), least), most)


def splits_for(programs: int, chunks: int) -> int:
    """Into how many parts to cut a long sum, so that the GPU has enough to do."""
    return max(1, min(chunks, ENOUGH_PROGRAMS // programs))


def dot_precision() -> str:
    """Triton's own default is TF32, whatever PyTorch has been told."""
    return "tf32" if torch.backends.cuda.matmul.fp32_precision == "tf32" else "ieee"


@triton.jit
def address(view: tl.tuple, i: tl.tensor, j: tl.tensor, k: tl.tensor) -> tl.tensor:
    offset = tl.cast(i, tl.int64) * ~view[1] + tl.cast(j, tl.int64) * ~view[2]
    return view[0] + (offset + tl.cast(k, tl.int64) * view[3])


@triton.jit
def load(view: tl.tuple, i: tl.tensor, j: tl.tensor, k: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(address(view, i, j, k), mask, other=0.0).to(tl.float32)


@triton.jit
def store(
    view: tl.tuple, i: tl.tensor, j: tl.tensor, k: tl.tensor, value: tl.tensor, mask: tl.tensor
) -> None:
    """Does nothing if the tensor is absent."""
    if view is not None:
        tl.store(address(view, i, j, k), value.to(tl.float32), mask)


@triton.jit
def add_product(
    total: tl.tensor,
    rows: tl.tensor,
    row_mask: tl.tensor,
    row_step: tl.tensor,
    columns: tl.tensor,
    column_mask: tl.tensor,
    column_step: tl.tensor,
    depth: tl.tensor,
    DEPTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """total[r, c] += the sum over k < depth of rows[r][k * row_step] * columns[c][k * column_step].

    `rows` and `columns` are vectors of pointers. A `DEPTH` of 1 takes outer products, for layers
    too narrow for `tl.dot`.
    """
    k = tl.arange(0, DEPTH)
    left = rows[:, None] + k[None, :].to(tl.int64) * row_step
    right = columns[None, :] + k[:, None].to(tl.int64) * column_step
    left_step, right_step = (
        tl.cast(row_step, tl.int64) * DEPTH,
        tl.cast(column_step, tl.int64) * DEPTH,
    )
    for first in range(0, depth, DEPTH):
        if DEPTH == 1:
            a = tl.load(left, row_mask[:, None], other=0.0).to(tl.float32)
            total += a * tl.load(right, column_mask[None, :], other=0.0).to(tl.float32)
        else:
            inside = k < depth - first
            a = tl.load(left, row_mask[:, None] & inside[None, :], other=0.0).to(tl.float32)
            b = tl.load(right, inside[:, None] & column_mask[None, :], other=0.0).to(tl.float32)
            total = tl.dot(a, b, total, input_precision=PRECISION)
        left += left_step
        right += right_step
    return total


@kernel
def _sum_weight_gradients(
    partials: tl.tensor,
    grad_weight: tl.tensor,
    grad_bias: tl.tensor,
    splits: tl.tensor,
    count: tl.tensor,
    fan_in: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    total, source = tl.zeros([BLOCK], tl.float32), partials + i
    for _ in range(splits):
        total += tl.load(source, i < count, other=0.0)
        source += count
    row, column = i // (fan_in + 1), i % (fan_in + 1)
    if grad_weight is not None:
        tl.store(grad_weight + i - row, total, (i < count) & (column < fan_in))
    if grad_bias is not None:
        tl.store(grad_bias + row, total, (i < count) & (column == fan_in))


def sum_weight_gradients(partials: Tensor, weight: Tensor | None, bias: Tensor | None) -> None:
    """`partials` is `[splits, rows, fan_in + 1]`, and its last column is the bias's."""
    splits, rows, width = partials.shape
    arguments = (partials, weight, bias, splits, rows * width, width - 1)
    launch(_sum_weight_gradients, triton.cdiv(rows * width, 256), *arguments, BLOCK=256)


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


def dropout_of(seed: Tensor | None, probability: float) -> Any:
    """The argument of `dropout_factor`."""
    scale = 1 / (1 - probability) if probability < 1 else 0.0
    return None if seed is None else (seed, ~int(probability * 2**24), scale)


@triton.jit
def dropout_factor(
    dropout: tl.tuple, sample: tl.tensor, row: tl.tensor, step: tl.tensor
) -> tl.tensor:
    """Zero or the scale, by the hash of tsfast/reference/_mask.py."""
    seed = tl.load(dropout[0])
    row_key = _mix(_mix(tl.cast(row, tl.uint32)) ^ (seed >> 32).to(tl.uint32))
    position_key = _mix(_mix(sample.to(tl.uint32) + seed.to(tl.uint32)) + step.to(tl.uint32))
    kept = (_scramble(position_key ^ row_key) >> 8).to(tl.int32) >= ~dropout[1]
    return tl.where(kept, dropout[2], 0.0)
