"""Losses, element by element."""

import torch
from torch import Tensor

_FEW_DRAWS = 8


def in_order(draws: Tensor) -> Tensor:
    """`[batch, draws, ...]`, sorted along the draws, which come last."""
    moved = draws.movedim(1, -1)
    if draws.is_cpu and draws.dtype == torch.float32 and not draws.requires_grad:
        rows = moved.clone(memory_format=torch.contiguous_format)
        rows.numpy().sort()  # It is vectorised, and PyTorch's is not.
        return rows
    return moved.contiguous().sort().values


def crps(draws: Tensor, target: Tensor, ordered: Tensor | None = None) -> Tensor:
    """The unbiased estimate of the CRPS from `draws`, `[batch, draws, ...]`, and their `in_order`.

    It is the mean of |draw - target| less half the mean of |draw - other draw|. In sorted draws,
    the i-th is above i others and below the rest, which turns the second mean into a weighted sum.
    """
    count = draws.shape[1]
    error = (draws - target[:, None]).abs().mean(1)
    if count == 1:
        return error
    if ordered is None and count <= _FEW_DRAWS:
        # The sum of these signs is the weight of a draw's rank, and they need no gradient.
        known = draws.detach()
        weights = (known[:, None] - known[:, :, None]).sign_().sum(1)
        return error - (draws * weights).sum(1) / (count * (count - 1))
    ranks = torch.arange(count, device=draws.device, dtype=draws.dtype)
    weights = (2 * ranks - count + 1) / (count * (count - 1))
    return error - (in_order(draws) if ordered is None else ordered) @ weights
