"""Instance normalisation in plain PyTorch."""

import torch
from torch import Tensor

from tsfast.reference._precision import accumulates_in_float32

__all__ = ["instance_norm"]


@accumulates_in_float32
def instance_norm(
    x: Tensor, *, mask: Tensor | None = None, eps: float = 1e-5
) -> tuple[Tensor, Tensor, Tensor]:
    """See `tsfast.ops.instance_norm`."""
    if mask is None:
        mean = x.mean(1, keepdim=True)
        centred = x - mean
        variance = centred.square().mean(1, keepdim=True)
    else:
        count = mask.sum(1, keepdim=True).clamp(min=1)
        mean = x.where(mask, 0.0).sum(1, keepdim=True) / count
        centred = (x - mean).where(mask, 0.0)
        variance = centred.square().sum(1, keepdim=True) / count
    std = torch.sqrt(variance + eps)
    return centred / std, mean, std
