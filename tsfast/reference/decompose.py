"""The moving-average decomposition in plain PyTorch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.reference._precision import accumulates_in_float32

__all__ = ["decompose"]


def _window_sums(x: Tensor, window: Tensor) -> Tensor:
    """Differences of a running sum, plus the padding as multiples of the first and last step."""
    length = x.shape[1]
    steps, window = torch.arange(length, device=x.device)[:, None], window[:, None, None]
    begin, end = steps - window // 2, steps + (window - 1) // 2 + 1
    running = F.pad(x.cumsum(1), (0, 0, 1, 0))
    inside = running.gather(1, end.clamp(max=length).expand_as(x))
    inside = inside - running.gather(1, begin.clamp(min=0).expand_as(x))
    return inside + (-begin).clamp(min=0) * x[:, :1] + (end - length).clamp(min=0) * x[:, -1:]


def _moving_average(x: Tensor, window: int | Tensor) -> Tensor:
    if not isinstance(window, Tensor):
        padded = F.pad(x.transpose(1, 2), (window // 2, (window - 1) // 2), mode="replicate")
        return F.avg_pool1d(padded, window, stride=1).transpose(1, 2)
    window = window.long().clamp(min=1)
    # A running sum would carry a NaN beyond the windows that hold it, and would lose small terms.
    # So x is split into a part on a grid so coarse that its sums are exact, and a small rest.
    finite = x.nan_to_num(0.0, 0.0, 0.0)
    large = finite.detach().abs().amax(1, keepdim=True) * (4 * x.shape[1])
    coarse = ((finite.detach() + large) - large).nan_to_num(0.0, 0.0, 0.0)
    parts = torch.cat([coarse, finite - coarse, (finite != x).to(x.dtype)], dim=2)
    coarse_sums, rest_sums, counts = _window_sums(parts, window).chunk(3, dim=2)
    average, spoiled = (coarse_sums + rest_sums) / window[:, None, None], counts > 0
    return average + torch.where(spoiled, torch.nan, 0.0)


@accumulates_in_float32
def decompose(
    x: Tensor, window: int | Tensor, *, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """See `tsfast.ops.decompose`."""
    if mask is None:
        trend = _moving_average(x, window)
    else:
        observed = _moving_average(mask.to(x.dtype), window)
        trend = _moving_average(x.where(mask, 0.0), window) / observed.where(observed > 0, 1.0)
    return x - trend, trend
