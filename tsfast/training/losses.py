"""Losses, element by element."""

import torch
from torch import Tensor


def crps(draws: Tensor, target: Tensor) -> Tensor:
    """The unbiased estimate of the CRPS from `draws`, `[batch, draws, ...]`.

    It is the mean of |draw - target| less half the mean of |draw - other draw|. In sorted draws,
    the i-th is above i others and below the rest, which turns the second mean into a weighted sum.
    """
    count = draws.shape[1]
    error = (draws - target[:, None]).abs().mean(1)
    if count == 1:
        return error
    ranks = torch.arange(count, device=draws.device, dtype=draws.dtype)
    weights = (2 * ranks - count + 1) / (count * (count - 1))
    return error - draws.movedim(1, -1).contiguous().sort().values @ weights
