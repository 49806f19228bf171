"""Adds up the partial gradients of all of an op's parameters, in one launch."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import load, view
from tsfast.kernels._tape import kernel


class Sum(NamedTuple):
    target: Any
    shares: Any
    terms: Any
    count: Any
    columns: Any
    first_program: Any


@kernel
def _add_up(sums: tl.tuple, TERMS: tl.constexpr, BLOCK: tl.constexpr) -> None:
    for index in tl.static_range(len(sums)):
        own = sums[index]
        first = (tl.program_id(0) - own.first_program).to(tl.int64) * BLOCK
        if (first >= 0) & (first < own.count):
            i = first + tl.arange(0, BLOCK)[None, :]
            row, column, inside = i // own.columns, i % own.columns, i < own.count
            total = tl.zeros([TERMS, BLOCK], tl.float32)
            for done in range(0, own.terms, TERMS):
                term = done + tl.arange(0, TERMS)[:, None]
                total += load(own.shares, term, row, column, inside & (term < own.terms))
            tl.store(own.target + i, tl.sum(total, 0, keep_dims=True), inside)


def add_up(pairs: Iterable[tuple[Tensor | None, Tensor]], many_terms: bool = False) -> None:
    """Each contiguous target, if present, gets its `[terms, rows, columns]` summed over terms."""
    terms, size = (16, 16) if many_terms else (1, 256)
    sums, programs = [], 0
    for target, shares in pairs:
        if target is not None:
            count = target.numel()
            sums.append(Sum(target, view(shares), len(shares), count, shares.shape[2], programs))
            programs += triton.cdiv(count, size)
    if sums:
        _add_up(programs, sums=tuple(sums), TERMS=terms, BLOCK=size)


def weight_and_bias(
    partials: Tensor, weight: Tensor | None, bias: Tensor | None
) -> list[tuple[Tensor | None, Tensor]]:
    """For `add_up`, where the last column of `partials` is the bias's."""
    return [(weight, partials[..., :-1]), (bias, partials[..., -1:])]
