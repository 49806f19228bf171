"""dropout: one elementwise launch in each direction. The backward pass hashes the mask again."""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import load, view
from tsfast.kernels._launcher import Aligned
from tsfast.kernels._math import dropout_factor, dropout_of, gelu
from tsfast.kernels._tape import is_aligned, kernel

from tsfast.declarations.dropout import Arguments, Outputs

_BLOCK = tl.constexpr(1024)


@triton.jit
def _read(source: tl.tuple, i: tl.tensor, place: tl.tuple, inside: tl.tensor) -> tl.tensor:
    """From a view, or from a pointer to contiguous values."""
    if isinstance(source, tl.tensor):
        value = tl.load(source + i, inside, other=0.0).to(tl.float32)
    else:
        value = load(source, place[0], place[1], place[2], inside)
    return value


@triton.jit
def _apply(
    tensors: tl.tuple, dropout: tl.tuple, sizes: tl.tuple, inside: tl.tensor, GELU: tl.constexpr
) -> None:
    x, incoming, result = tensors
    size, channels = sizes
    first, lane = tl.program_id(0).to(tl.int64) * _BLOCK, tl.arange(0, _BLOCK)
    i, beyond = first + lane, (first % size).to(tl.int32) + lane
    sample, j = (first // size).to(tl.int32) + beyond // size, beyond % size
    place = sample, j // channels, j % channels
    if incoming is None:
        value = _read(x, i, place, inside)
        if GELU:
            value, _ = gelu(value)
    else:
        value = _read(incoming, i, place, inside)
        if GELU:
            value *= gelu(_read(x, i, place, inside))[1]
    if dropout is not None:
        value *= dropout_factor(dropout, sample, 0, j)
    tl.store(result + i, value, inside)


@kernel
def _drop(
    x: tl.tuple,
    incoming: tl.tuple,
    result: tl.tensor,
    dropout: tl.tuple,
    count: tl.tensor,
    size: tl.tensor,
    channels: tl.tensor,
    GELU: tl.constexpr,
) -> None:
    left, lane = count - tl.program_id(0).to(tl.int64) * _BLOCK, tl.arange(0, _BLOCK)
    tensors, sizes = (x, incoming, result), (size, channels)
    if left >= _BLOCK:  # A mask that may end anywhere would rule out vectors.
        _apply(tensors, dropout, sizes, tl.full([_BLOCK], True, tl.int1), GELU)
    else:
        _apply(tensors, dropout, sizes, lane < left, GELU)


def _source(tensor: Tensor | None) -> Any:
    is_flat = tensor is not None and tensor.is_contiguous() and is_aligned(tensor)
    return Aligned(tensor) if is_flat else view(tensor)


def _run(args: Arguments, incoming: Tensor | None, result: Tensor) -> None:
    _, length, channels = args.x.shape
    _drop(
        triton.cdiv(args.x.numel(), _BLOCK.value),
        x=_source(args.x),
        incoming=_source(incoming),
        result=Aligned(result),
        dropout=dropout_of(args.seed, args.probability),
        count=args.x.numel(),
        size=length * channels,
        channels=channels,
        GELU=args.gelu,
    )


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _run(args, None, outputs.y)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    _run(args, incoming.y, grads.x)
