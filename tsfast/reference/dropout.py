"""Dropout, with an optional GELU before it, in plain PyTorch."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference._mask import seeded_dropout
from tsfast.reference._precision import accumulates_in_float32

__all__ = ["dropout"]


@accumulates_in_float32
def dropout(
    x: Tensor, p: float, *, training: bool = True, gelu: bool = False, seed: int | None = None
) -> Tensor:
    """See `tsfast.ops.dropout`."""
    x = F.gelu(x) if gelu else x
    if seed is None or not training:
        return F.dropout(x, p, training)
    return seeded_dropout(x.flatten(1)[:, None], p, seed).view(x.shape)
