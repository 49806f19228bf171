"""Linear interpolation over time: the baseline of imputation and upsampling."""

import torch
from torch import Tensor


def fill_linearly(x: Tensor, mask: Tensor) -> Tensor:
    """Join the points where `mask` is true by lines, and hold the ends. With none, give zeros."""
    length = x.shape[1]
    steps = torch.arange(length, device=x.device)[:, None]
    before = steps.where(mask, -1).cummax(1).values
    after = steps.where(mask, length).flip(1).cummin(1).values.flip(1)
    first = before.where(before >= 0, after).clamp(max=length - 1)
    last = after.where(after < length, first)
    share = ((steps - first) / (last - first).clamp(min=1)).to(x.dtype)
    observed = x.where(mask, 0.0)
    return torch.lerp(observed.gather(1, first), observed.gather(1, last), share)


def upsample_linearly(x: Tensor, ratio: int) -> Tensor:
    """Step t of `x` becomes step `ratio * t`. The steps after the last one hold its value."""
    following = torch.cat([x[:, 1:], x[:, -1:]], dim=1)
    share = torch.arange(ratio, device=x.device, dtype=x.dtype)[:, None] / ratio
    return (x[:, :, None] + share * (following - x)[:, :, None]).flatten(1, 2)
