"""A linear map over time, with what surrounds it in a forecaster, in plain PyTorch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.reference._precision import accumulates_in_float32

__all__ = ["time_linear"]


def rescaled(
    y: Tensor, addend: Tensor | None, scale: Tensor | None, shift: Tensor | None
) -> Tensor:
    if addend is not None:
        y = y + addend
    if scale is None:
        return y if shift is None else y + shift
    return y * scale if shift is None else torch.addcmul(shift, y, scale)


@accumulates_in_float32
def time_linear(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    assignment: Tensor | None = None,
    skip: Tensor | None = None,
    addend: Tensor | None = None,
    scale: Tensor | None = None,
    shift: Tensor | None = None,
) -> Tensor:
    """See `tsfast.ops.time_linear`."""
    x = x if skip is None else x + skip
    if assignment is None:
        y = F.linear(x.mT.contiguous(), weight, bias).mT
    else:
        y = (x.permute(2, 0, 1).contiguous() @ weight[assignment.long()].mT).permute(1, 2, 0)
        y = y if bias is None else y + bias[assignment.long()].T
    return rescaled(y, addend, scale, shift)
