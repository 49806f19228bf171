"""`conv1d`, as `ops.time_convolution` or, with one tap, as a linear layer."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from tsfast import ops
from tsfast._runtime.plan import reference_backward
from tsfast._runtime.sizes import prefer_pytorch
from tsfast.declarations.time_convolution import Arguments
from tsfast.interop._operators.common import are_plain, dense, forced, is_worth
from tsfast.interop._operators.products import applied


def _one(size: Any) -> Any:
    return size[0] if isinstance(size, tuple | list) and len(size) == 1 else size


def conv1d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    if not are_plain(input, weight, bias) or input.dim() != 3 or weight.dim() != 3:
        return None
    (maps, channels, taps), length = weight.shape, input.shape[2]
    padding, dilation = 0 if padding == "valid" else _one(padding), _one(dilation)
    if (_one(stride), groups, input.shape[1]) != (1, 1, channels) or type(dilation) is not int:
        return None
    if not is_worth(input.numel() * maps * taps, 2**17) or dilation < 1:
        return None
    if bias is not None and (bias.shape != (maps,) or not bias.is_contiguous()):
        return None
    # PyTorch may take these for channels-last, and lay its result out so.
    if length == 1 or (channels == 1 and input.stride(1) == 1) or not weight.is_contiguous():
        return None
    reach = dilation * (taps - 1)
    if padding == "same":
        before = after = 0
    elif type(padding) is int and padding >= 0 and length + 2 * padding > reach:
        before, after = padding - reach // 2, padding - (reach + 1) // 2  # Beyond "same".
    else:
        return None
    if reach > 2**16 or not is_worth(length, 2 * abs(before + after)):
        return None
    is_copied_twice = (before or after) and input.stride(1) != 1
    if is_copied_twice and min(maps, channels) >= 64 and taps < 5 and not forced.is_on:
        return None
    x = (F.pad(input, (before, after)) if before > 0 else input).mT
    if taps == 1 and min(maps, channels) >= 16:
        y = applied(x, weight.squeeze(2), bias)
    elif prefer_pytorch("time_convolution", Arguments(x, weight, bias, dilation)):
        return None
    else:
        with reference_backward:
            y = ops.time_convolution(x, weight, bias, dilation=dilation)
    result: Tensor = dense((y[:, -before : length + after] if after < 0 else y).mT)
    return result
