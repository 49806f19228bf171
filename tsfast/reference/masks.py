"""The dropout mask of the fused kernels: a hash of the seed and the element's logical index.

It does not depend on threads, instruction set or backend. Arithmetic is modulo 2**32.
"""

from typing import Any

import torch
from torch import Tensor

_WORD = 2**32 - 1
_FIRST, _SECOND = 0x21F0AAAD, 0x735A2D97


def _scramble(value: Tensor) -> Tensor:
    value = (value * _FIRST) & _WORD
    return ((value ^ (value >> 15)) * _SECOND) & _WORD


def _mix(value: Tensor) -> Tensor:
    value = value & _WORD
    value = _scramble(value ^ (value >> 16))
    return value ^ (value >> 15)


def keep_mask(seed: int, sample: Tensor, row: Tensor, step: Tensor, probability: float) -> Tensor:
    """True where an element survives. The three int64 index tensors broadcast together."""
    row_key = _mix(_mix(row) ^ (seed >> 32))
    position_key = _mix(_mix(sample + (seed & _WORD)) + step)
    return _scramble(position_key ^ row_key) >> 8 >= int(probability * 2**24)


def seed_of_row(seed: Any, row: int) -> Any:
    """The seed whose row 0 has the mask of this row. It is an int64, and may be negative."""
    key: Any = row
    return seed ^ (((_mix(key) + 2**31 & _WORD) - 2**31) << 32) if row else seed


def seeded_dropout(x: Tensor, probability: float, seed: int, first_row: int = 0) -> Tensor:
    """Dropout of `[batch, rows, time]` with the fused kernels' mask."""
    sample, row, step = (torch.arange(size, device=x.device) for size in x.shape)
    keep = keep_mask(seed, sample[:, None, None], first_row + row[:, None], step, probability)
    return x * keep * (1 / (1 - probability) if probability < 1 else 0.0)
