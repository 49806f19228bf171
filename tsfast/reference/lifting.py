"""One level of the lifting scheme in plain PyTorch."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.reference._norm import layer_norm
from tsfast.reference._precision import accumulates_in_float32

__all__ = ["lifting_merge", "lifting_split"]


class PlainFilter(NamedTuple):
    """A depthwise convolution, then `"identity"`, `"tanh"` or `"gelu"`."""

    weight: Tensor  # [channels, 1, taps]
    bias: Tensor | None = None  # [channels]
    activation: str = "identity"


class NormalisedFilter(NamedTuple):
    """A depthwise convolution, GELU, and a layer norm over channels and time."""

    weight: Tensor  # [channels, 1, taps]
    bias: Tensor  # [channels]
    norm_weight: Tensor  # [channels, time / 2]
    norm_bias: Tensor  # [channels, time / 2]


class TwoLayerFilter(NamedTuple):
    """A convolution to two maps for each channel, tanh, a pointwise one back, and tanh."""

    weight: Tensor  # [2 * channels, 1, taps]
    bias: Tensor  # [2 * channels]
    second_weight: Tensor  # [channels, 2, 1]
    second_bias: Tensor  # [channels]


Filter = PlainFilter | NormalisedFilter | TwoLayerFilter


def _reflected(v: Tensor, left: int, right: int) -> Tensor:
    length = v.shape[-1]
    if left < length:
        return F.pad(v, (left, right), mode="reflect")
    period = max(2 * (length - 1), 1)
    phase = torch.arange(-left, length + right, device=v.device).abs() % period
    return v[..., torch.minimum(phase, period - phase)]


def _apply(spec: Filter, v: Tensor) -> Tensor:
    """`v` is `[batch, channels, time]`."""
    channels, taps = v.shape[1], spec.weight.shape[-1]
    v = F.conv1d(_reflected(v, taps // 2, (taps - 1) // 2), spec.weight, spec.bias, groups=channels)
    if isinstance(spec, NormalisedFilter):
        return layer_norm(F.gelu(v), spec.norm_weight, spec.norm_bias)
    if isinstance(spec, TwoLayerFilter):
        return F.conv1d(v.tanh(), spec.second_weight, spec.second_bias, groups=channels).tanh()
    if spec.activation == "identity":
        return v
    return v.tanh() if spec.activation == "tanh" else F.gelu(v)


@accumulates_in_float32
def lifting_split(
    x: Tensor, predict: Filter, update: Filter, *, update_first: bool = False
) -> tuple[Tensor, Tensor]:
    """See `tsfast.ops.lifting_split`."""
    even, odd = x.transpose(1, 2).unflatten(2, (x.shape[1] // 2, 2)).unbind(-1)
    if update_first:
        approximation = even + _apply(update, odd)
        detail = odd - _apply(predict, approximation)
    else:
        detail = odd - _apply(predict, even)
        approximation = even + _apply(update, detail)
    return approximation.transpose(1, 2), detail.transpose(1, 2)


@accumulates_in_float32
def lifting_merge(
    approximation: Tensor,
    detail: Tensor,
    predict: Filter,
    update: Filter,
    *,
    update_first: bool = False,
) -> Tensor:
    """See `tsfast.ops.lifting_merge`."""
    approximation, detail = approximation.transpose(1, 2), detail.transpose(1, 2)
    if update_first:
        odd = detail + _apply(predict, approximation)
        even = approximation - _apply(update, odd)
    else:
        even = approximation - _apply(update, detail)
        odd = detail + _apply(predict, even)
    return torch.stack([even, odd], dim=-1).flatten(2).transpose(1, 2)
