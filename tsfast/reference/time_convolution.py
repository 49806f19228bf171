"""A length-preserving convolution over time in plain PyTorch."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference._precision import accumulates_in_float32

__all__ = ["time_convolution"]


@accumulates_in_float32
def time_convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, *, dilation: int = 1
) -> Tensor:
    """See `tsfast.ops.time_convolution`."""
    reach = dilation * (weight.shape[2] - 1)
    # To a 2-d convolution this layout is channels-last, which it takes without a copy.
    image, padding = x.mT[:, :, None], (0, (reach + 1) // 2)
    y = F.conv2d(image, weight[:, :, None], bias, padding=padding, dilation=(1, dilation))
    y = y.squeeze(2).mT
    return y[:, 1:] if reach % 2 else y
