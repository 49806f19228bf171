"""What the kernels share: sizes of grids and tiles, and strided access.

Note [Rules for the kernels]
- A grid has one axis, since the other two stop at 65,535.
- A program reads nothing that another writes in the same launch, and what its own threads write
  only after a barrier.
- Sums across programs go to partial buffers and are added in a fixed order. There are no atomics,
  and no autotuning, which would run a kernel more than once.
- Lengths and batch sizes are run-time values. They may choose a tile, but no more than once for
  each power of two, and the batch size only through `decided`.
- Offsets are 64-bit. Counts of rows and of series are 32-bit.
- No constant but None stands in a tuple inside a tuple. Triton 3.5 and 3.6 would change its value.
- `is None` is never asked of a tuple that may hold a None. Triton 3.5 cannot compile that.

Note [Phases]
An op with several dependent phases over independent units, such as samples, is one kernel that
runs the `Phases` it is given. Where a unit is small, or there are many, a program takes a unit
through all phases in one launch, with barriers between them. Otherwise that would leave the GPU
idle, so each phase gets a launch of the same binary, and several programs share each unit's tiles.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._launcher import Aligned, Multiple
from tsfast.kernels._tape import is_aligned, whole

Buffer = tuple[Sequence[int], torch.dtype]

MIN_DOT_SIZE = 16
# About what it takes to fill a large GPU.
ENOUGH_PROGRAMS = 512
# About how many instructions a thread gets through in the time of one more launch.
_LAUNCH_INSTRUCTIONS = 8000


class View(NamedTuple):
    """A tensor with three axes."""

    pointer: Any
    start: Any
    outer: Any
    middle: Any
    inner: Any


class Rows(NamedTuple):
    """A `View` whose inner stride is 1."""

    pointer: Any
    start: Any
    outer: Any
    middle: Any


class Phases(NamedTuple):
    first: Any
    stop: Any
    sharers: Any  # The programs for each unit.


class Divisor(NamedTuple):
    """A number, and what divides by it in three instructions where `//` takes twenty."""

    value: Any
    multiplier: Any
    shift: Any


def divisor(value: int) -> Divisor:
    shift = (value - 1).bit_length()
    multiplier = 2**32 * (2**shift - value) // value + 1
    return Divisor(value, (multiplier + 2**31) % 2**32 - 2**31, shift)


def view(tensor: Tensor | None, vectors: bool = False) -> Any:
    """With `vectors`, rows that allow it are accessed 16 bytes at a time.

    That is a variant of its own, so it is for rows of channels, and not of steps.
    """
    if tensor is None:
        return None
    start, width, lanes = tensor.storage_offset(), tensor.shape[2], 16 // tensor.element_size()
    # The stride of an axis of size 1 is arbitrary, and must not choose a variant.
    outer, middle, inner = (s * (n > 1) for n, s in zip(tensor.shape, tensor.stride(), strict=True))
    if inner != 1 and width > 1:
        return View(whole(tensor), start, outer, middle, inner)
    if vectors and is_aligned(tensor) and not any(n % lanes for n in (outer, middle, width)):
        start, outer, middle = (Multiple(number, lanes) for number in (start, outer, middle))
        return Rows(Aligned(whole(tensor)), start, outer, middle)
    return Rows(whole(tensor), start, outer, middle)


def rows_of(tensor: Tensor | None) -> Any:
    return view(tensor, vectors=True)


def in_vectors(count: int, channels: int) -> int:
    """A multiple of the channels, which is as much a multiple of a vector's lanes as they are."""
    factor = next((lanes for lanes in (8, 4) if channels % lanes == 0), None)
    return count if factor is None else Multiple(count, factor)


def floats(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float32, device="meta")


def block(size: int, least: int, most: int) -> int:
    return min(max(triton.next_power_of_2(size), least), most)


def splits_for(programs: int, chunks: int) -> int:
    """Into how many parts to cut a long piece of work, so that the GPU has enough to do."""
    return max(1, min(chunks, ENOUGH_PROGRAMS // max(programs, 1)))


def sharers_for(units: int, tiles: int, instructions: int) -> int:
    """1 if sharing a unit's tiles, each of so many instructions, would not repay its launches."""
    sharers = splits_for(units, tiles)
    saved = (tiles - triton.cdiv(tiles, sharers)) * instructions
    return sharers if sharers > 2 and saved > _LAUNCH_INSTRUCTIONS else 1


def schedule(phases: Sequence[int], sharers: int) -> Iterator[Phases]:
    """The launches for those of the phases that have work. See Note [Phases]."""
    if sharers == 1:
        yield Phases(phases[0], phases[-1] + 1, 1)
    else:
        yield from (Phases(phase, phase + 1, sharers) for phase in phases)


@triton.jit
def is_due(phases: tl.tuple, phase: tl.constexpr) -> tl.tensor:
    return (tl.cast(phases.first, tl.int32) <= phase) & (phase < phases.stop)


@triton.jit
def divided(number: tl.tensor, by: tl.tuple) -> tuple[tl.tensor, tl.tensor]:
    """The quotient and the remainder of an int32 that is not negative."""
    unsigned, multiplier = number.to(tl.uint32), tl.cast(by.multiplier, tl.uint32)
    quotient = (tl.umulhi(unsigned, multiplier) + unsigned) >> tl.cast(by.shift, tl.uint32)
    return quotient.to(tl.int32), number - quotient.to(tl.int32) * by.value


@triton.jit
def inner_stride(view: tl.tuple) -> tl.tensor:
    return view.inner if len(view) == 5 else 1


@triton.jit
def address(view: tl.tuple, i: tl.tensor, j: tl.tensor, k: tl.tensor) -> tl.tensor:
    outer = view.pointer + (view.start + tl.cast(i, tl.int64) * view.outer)
    return outer + tl.cast(j, tl.int64) * view.middle + tl.cast(k, tl.int64) * inner_stride(view)


@triton.jit
def load(view: tl.tuple, i: tl.tensor, j: tl.tensor, k: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Zeros outside the mask, or if the tensor is absent."""
    if view is None:
        value = tl.where(mask, 0.0, 0.0)
    else:
        value = tl.load(address(view, i, j, k), mask, other=0.0).to(tl.float32)
    return value


@triton.jit
def store(
    view: tl.tuple, i: tl.tensor, j: tl.tensor, k: tl.tensor, value: tl.tensor, mask: tl.tensor
) -> None:
    """Does nothing if the tensor is absent."""
    if view is not None:
        tl.store(address(view, i, j, k), value.to(tl.float32), mask)
