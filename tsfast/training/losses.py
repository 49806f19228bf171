"""The CRPS of a forecast's draws."""

import torch
from torch import Tensor

from tsfast._runtime.replay.steps import KERNEL_LOSSES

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
    errors = draws - target[:, None]
    if count == 1:
        return errors.abs().squeeze(1)
    if ordered is None and count <= _FEW_DRAWS:
        # Both means are the errors times sums of signs, and those need no gradient.
        known = errors.detach()
        weights = known.sign().mul_(count - 1)
        for other in known.split(1, dim=1):
            weights -= (known - other).sign_()
        return (errors * weights).sum(1) / (count * (count - 1))
    ranks = torch.arange(count, device=draws.device, dtype=draws.dtype)
    weights = (2 * ranks - count + 1) / (count * (count - 1))
    return errors.abs().mean(1) - (in_order(draws) if ordered is None else ordered) @ weights


def mean_crps(draws: Tensor, target: Tensor) -> Tensor:
    return crps(draws, target).mean()


KERNEL_LOSSES[mean_crps] = "crps"
