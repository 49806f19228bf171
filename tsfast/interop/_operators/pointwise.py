"""Dropout, GELU, and the softmax and layer norm of a last axis."""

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


def _drop(ctx: Any, x: Tensor, rate: float, seed: Tensor) -> Tensor:
    y = _dropped(x, torch.empty_like(x), rate, seed)
    ctx.mask = y.stride(), rate, seed
    return y


def _drop_backward(ctx: Any, g: Tensor) -> Any:
    strides, *mask = ctx.mask
    if kernels_take(g):
        return _dropped(g, _new(g.shape, strides), *mask), None, None
    ones = _new(g.shape, strides).fill_(1)
    return g * _dropped(ones, ones, *mask), None, None


_dropout: Any = autograd_apply("Dropout", _drop, _drop_backward)


def dropout(input: Tensor, p: Any = 0.5, training: bool = True, inplace: bool = False) -> Any:
    if not (training and type(p) is float and 0 < p < 1 and are_plain(input)):
        return None
    if not is_worth(input.numel(), 2**13):
        return None
    seed = seed_tensor(None, input)
    if not inplace:
        return _dropout(input, p, seed)
    ones = torch.ones_like(input)
    return input.mul_(_dropped(ones, ones, p, seed))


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
    is_taken = approximate == "none" and are_plain(input) and is_worth(input.numel(), 2**16)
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
    is_short = input.shape[-1] <= 48 or forced.is_on
    is_taken = dim in (-1, input.dim() - 1) and is_short and is_worth(input.numel(), 2**14)
    return _softmax(input) if is_taken else None


def _norm_forward(eps: float, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    y = empty(*x.shape)
    run("layer_norm", (_as_sequences(x), weight, bias, eps), y)
    return y


def _norm_backward(g: Tensor, needs: Any, eps: float, *tensors: Any) -> Any:
    grads = [empty(*t.shape) if needed else None for t, needed in zip(tensors, needs, strict=True)]
    x, weight, bias = tensors
    arguments = _as_sequences(x), weight.contiguous(), bias, eps
    run_backward("layer_norm", arguments, _as_sequences(g), *grads)
    return grads


def _as_sequences(x: Tensor) -> Tensor:
    return x if x.dim() == 3 else x.reshape(1, -1, x.shape[-1])


_layer_norm = differentiable(
    "LayerNorm",
    _norm_forward,
    _norm_backward,
    lambda eps, x, *affine: F.layer_norm(x, x.shape[-1:], *affine, eps),
)


def layer_norm(
    input: Tensor, normalized_shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Tensor | None:
    if weight is None or not are_plain(input, weight, bias) or not 0 < input.dim() <= 6:
        return None
    row = input.shape[-1:]
    if not is_worth(input.numel(), 2**16) or normalized_shape not in (row, [*row]):
        return None
    if any(t is not None and (t.shape != row or not t.is_contiguous()) for t in (weight, bias)):
        return None
    return _layer_norm(float(eps), input, weight, bias)
