"""What the paths share."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import load, view

from tsfast.declarations.cholesky_sample import Arguments

DRAWS = tl.constexpr(8)  # At a time.


class Problem(NamedTuple):
    """Views of the inputs or of their gradients. Vectors have a middle axis of 1."""

    mean: Any
    factor: Any
    noise: Any
    diag: Any
    constant_diag: Any


def as_rows(vectors: Tensor | None) -> Any:
    return None if vectors is None else view(vectors[:, None])


def problem_of(args: Arguments) -> Problem:
    matrices = view(args.factor), view(args.noise)
    return Problem(as_rows(args.mean), *matrices, as_rows(args.diag), float(args.constant_diag))


@triton.jit
def diag_of(problem: tl.tuple, item: tl.tensor, i: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """1 outside the problem, which keeps those lanes finite."""
    if problem.diag is None:
        value = tl.where(inside, problem.constant_diag, 1.0)
    else:
        value = tl.where(inside, load(problem.diag, item, 0, i, inside), 1.0)
    return value


@triton.jit
def draw_tile(unit: tl.tensor, draws: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The unit's problem, and its draws as a column."""
    tiles = tl.cdiv(draws, DRAWS)
    return unit // tiles, unit % tiles * DRAWS + tl.arange(0, DRAWS)[:, None]
