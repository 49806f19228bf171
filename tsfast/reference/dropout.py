"""Dropout, with an optional GELU before it, in plain PyTorch."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference._precision import accumulates_in_float32
from tsfast.reference.masks import seeded_dropout

__all__ = ["dropout"]


class Masks:
    """The dropouts of one block. With a seed, each site has the mask that the kernels give it."""

    def __init__(self, seed: Any) -> None:
        self.seed = seed

    def drop(self, x: Tensor, rate: float, site: int = 0, gelu: bool = False) -> Tensor:
        x = F.gelu(x) if gelu else x
        if self.seed is None or rate == 0:
            return F.dropout(x, rate)
        return seeded_dropout(x.flatten(1)[:, None], rate, self.seed, site).view(x.shape)


@accumulates_in_float32
def dropout(
    x: Tensor, p: float, *, training: bool = True, gelu: bool = False, seed: int | None = None
) -> Tensor:
    """See `tsfast.ops.dropout`."""
    return Masks(seed).drop(x, p if training else 0.0, gelu=gelu)
