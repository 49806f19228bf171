"""Adds up the partial gradients of all of an op's parameters, in one launch."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import divided, divisor, load, view
from tsfast.kernels._tape import kernel

# Each contiguous target, if present, with the `[terms, rows, columns]` that add up to it.
Sums = list[tuple[Tensor | None, Tensor]]


class Sum(NamedTuple):
    target: Any
    shares: Any
    terms: Any
    count: Any
    columns: Any
    first_program: Any


@triton.jit
def _add_tile(own: tl.tuple, TERMS: tl.constexpr, BLOCK: tl.constexpr) -> None:
    i = (tl.program_id(0) - own.first_program) * BLOCK + tl.arange(0, BLOCK)[None, :]
    row, column = divided(i, own.columns)
    total = tl.zeros([TERMS, BLOCK], tl.float32)
    for done in tl.range(0, own.terms, TERMS, loop_unroll_factor=1):
        term = done + tl.arange(0, TERMS)[:, None]
        total += load(own.shares, term, row, column, (i < own.count) & (term < own.terms))
    tl.store(own.target + i, tl.sum(total, 0, keep_dims=True), i < own.count)


@kernel
def _add_up(sums: tl.tuple, TERMS: tl.constexpr, BLOCK: tl.constexpr) -> None:
    for index in tl.static_range(len(sums)):
        own = sums[index]
        place = tl.program_id(0) - own.first_program
        if (place >= 0) & (place < tl.cdiv(own.count, BLOCK)):
            _add_tile(own, TERMS, BLOCK)


def add_up(pairs: Iterable[tuple[Tensor | None, Tensor]], many_terms: bool = False) -> None:
    """See `Sums`."""
    terms, size = (32, 32) if many_terms else (4, 256)
    sums, programs = [], 0
    for target, shares in pairs:
        if target is not None:
            count, columns = target.numel(), divisor(shares.shape[2])
            sums.append(Sum(target, view(shares), len(shares), count, columns, programs))
            programs += triton.cdiv(count, size)
    if sums:
        _add_up(programs, sums=tuple(sums), TERMS=terms, BLOCK=size)


def weight_and_bias(partials: Tensor, weight: Tensor | None, bias: Tensor | None) -> Sums:
    """Where the last column of `partials` is the bias's."""
    return [(weight, partials[..., :-1]), (bias, partials[..., -1:])]
