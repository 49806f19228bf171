"""What the paths share. `problem` is the views of mean, factor, noise and diag, and a constant."""

import triton
import triton.language as tl
from tsfast.kernels._common import load

DRAWS = tl.constexpr(8)  # At a time.


@triton.jit
def diag_of(problem: tl.tuple, item: tl.tensor, i: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """1 outside the problem, which keeps those lanes finite."""
    if problem[3] is None:
        value = tl.where(inside, problem[4], 1.0)
    else:
        value = tl.where(inside, load(problem[3], item, 0, i, inside), 1.0)
    return value


@triton.jit
def draw_tile(draws: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """This program's problem, and its draws as a column."""
    tiles = tl.cdiv(draws, DRAWS)
    return tl.program_id(0) // tiles, (tl.program_id(0) % tiles * DRAWS + tl.arange(0, DRAWS))[
        :, None
    ]
