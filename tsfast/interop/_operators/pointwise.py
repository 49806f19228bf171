"""Dropout, GELU, and the softmax of a short last axis."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast._runtime.seed import seed_tensor
from tsfast._runtime.torch_private import autograd_apply
from tsfast.interop._operators.common import (
    are_plain,
    copy,
    differentiable,
    empty,
    forced,
    is_worth,
    kernels_take,
    run,
    run_backward,
)


def _new(shape: Any, strides: Any) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=torch.float32, device="cpu")


def _laid_out(x: Tensor, strides: Any) -> Tensor:
    return x if x.stride() == strides else copy(_new(x.shape, strides), x)


def _flat(x: Tensor) -> Tensor:
    """A tensor without gaps, in the order of its memory."""
    return x.as_strided((1, x.numel(), 1), (0, 1, 1))


def _dropped(x: Tensor, y: Tensor, rate: float, seed: Tensor | None, gelu: bool = False) -> Tensor:
    run("dropout", (_flat(_laid_out(x, y.stride())), rate, gelu, seed), _flat(y))
    return y


def _factors(y: Tensor, rate: float, seed: Tensor) -> Tensor:
    return _dropped(torch.ones_like(y), y, rate, seed)


def _drop(ctx: Any, x: Tensor, rate: float, seed: Tensor) -> Tensor:
    y = _dropped(x, torch.empty_like(x), rate, seed)
    ctx.mask = y.stride(), rate, seed
    return y


def _drop_backward(ctx: Any, g: Tensor) -> Any:
    strides, *mask = ctx.mask
    if kernels_take(g):
        return _dropped(g, _new(g.shape, strides), *mask), None, None
    return g * _factors(_new(g.shape, strides), *mask), None, None


_dropout: Any = autograd_apply("Dropout", _drop, _drop_backward)


def dropout(input: Tensor, p: Any = 0.5, training: bool = True, inplace: bool = False) -> Any:
    if not (training and type(p) is float and 0 < p < 1 and are_plain(input)):
        return None
    if not is_worth(input.numel(), 2**14):
        return None
    seed = seed_tensor(None, input)
    if not inplace:
        return _dropout(input, p, seed)
    return input.mul_(_factors(torch.empty_like(input), p, seed))


def _gelu_backward(g: Tensor, needs: Any, _: None, x: Tensor) -> Any:
    grad = torch.empty_like(x)
    x, g = (_flat(_laid_out(t, grad.stride())) for t in (x, g))
    run_backward("dropout", (x, 0.0, True, None), g, _flat(grad))
    return (grad,)


_gelu = differentiable(
    "Gelu",
    lambda _, x: _dropped(x, torch.empty_like(x), 0.0, None, True),
    _gelu_backward,
    lambda _, x: F.gelu(x),
)


def gelu(input: Tensor, approximate: str = "none") -> Tensor | None:
    is_taken = approximate == "none" and are_plain(input) and is_worth(input.numel(), 2**17)
    return _gelu(None, input) if is_taken else None


def _softmax_forward(ctx: Any, x: Tensor) -> Tensor:
    y = empty(*x.shape)
    run("softmax", (x.contiguous().view(-1, x.shape[-1]),), y)
    ctx.save_for_backward(y)
    return y


def _softmax_backward(ctx: Any, g: Tensor) -> Tensor:
    y: Tensor = ctx.saved_tensors[0]
    if not kernels_take(g):
        return y * (g - (g * y).sum(-1, keepdim=True))
    grad = empty(*y.shape)
    run_backward("softmax", (y.contiguous().view(-1, y.shape[-1]),), g.contiguous(), grad)
    return grad


_softmax: Any = autograd_apply("Softmax", _softmax_forward, _softmax_backward)


def softmax(input: Tensor, dim: Any = None, *, _stacklevel: int = 3, dtype: Any = None) -> Any:
    if dtype is not None or not are_plain(input) or not 0 < input.dim() <= 6:
        return None
    is_short = input.shape[-1] < 24 or forced.is_on
    is_taken = dim in (-1, input.dim() - 1) and is_short and is_worth(input.numel(), 2**14)
    return _softmax(input) if is_taken else None
