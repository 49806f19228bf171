"""Sliding windows as views of one tensor."""

from torch import Tensor


def windows(rows: Tensor, length: int, offset: int = 0) -> Tensor:
    """From `[rows, channels]`, a view `[windows, length, channels]` that starts at row `offset`."""
    return rows[offset:].unfold(0, length, 1).mT
