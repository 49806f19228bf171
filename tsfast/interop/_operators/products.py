"""Linear layers and batches of products. PyTorch's come from MKL, which is slow on AMD's CPUs."""

import functools
import re
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast import backends
from tsfast.interop._operators.common import (
    are_plain,
    dense,
    differentiable,
    empty,
    forced,
    is_worth,
    run,
)

_LEAST_WORK = 2**22  # Multiply-adds. With fewer, the way through Python costs what is gained.


def _pays(work: int) -> bool:
    extension: Any = backends.extension
    return is_worth(work, _LEAST_WORK) and (extension.is_amd or forced.is_on)


def product(a: Tensor, b: Tensor, bias: Tensor | None = None, y: Tensor | None = None) -> Tensor:
    y = empty(*a.shape[:-1], b.shape[-1]) if y is None else y
    run("product", (a, b, bias), y)
    return y


def _linear_forward(_: None, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    outputs, inputs = weight.shape
    y = empty(*x.shape[:-1], outputs)
    product(x.reshape(-1, inputs), weight.T, bias, y.view(-1, outputs))
    return y


def _linear_backward(g: Tensor, needs: Any, _: None, x: Tensor, weight: Tensor, bias: Any) -> Any:
    outputs, inputs = weight.shape
    g = _foldable(g).reshape(-1, outputs)
    return (
        product(g, weight).view(x.shape) if needs[0] else None,
        product(g.T, x.reshape(-1, inputs)) if needs[1] else None,
        g.sum(0) if needs[2] else None,
    )


def _foldable(x: Tensor) -> Tensor:
    """So that its leading axes are one."""
    folded: Tensor = x if x.dim() == 2 or x.is_contiguous() else dense(x)
    return folded


_linear = differentiable("Linear", _linear_forward, _linear_backward, lambda _, *t: F.linear(*t))
_stacked = differentiable(
    "Product",
    lambda _, a, b: product(a, b),
    lambda g, needs, _, a, b: (
        product(g, b.mT) if needs[0] else None,
        product(a.mT, g) if needs[1] else None,
    ),
    lambda _, a, b: a @ b,
)


def applied(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return _linear(None, _foldable(x), weight, bias)


def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
    if not are_plain(input, weight, bias) or weight.dim() != 2 or input.dim() < 2:
        return None
    outputs, inputs = weight.shape
    # PyTorch is slower still on a narrow layer, and on rows that it has to gather.
    is_awkward = min(inputs, outputs) < 16 or not input.is_contiguous()
    if not _pays(input.numel() * outputs * (4 if is_awkward else 1)) or input.shape[-1] != inputs:
        return None
    if not is_worth(min(inputs, outputs, input.numel() // inputs), 8):
        return None
    if bias is not None and (bias.shape != (outputs,) or not bias.is_contiguous()):
        return None
    return applied(input, weight, bias)


def matmul(input: Tensor, other: Tensor) -> Tensor | None:
    if not are_plain(input, other):
        return None
    if other.dim() == 2:
        return linear(input, other.T)
    if input.dim() not in (3, 4) or other.shape[:-1] != (*input.shape[:-2], input.shape[-1]):
        return None
    sizes = *input.shape[-2:], other.shape[-1]
    is_taken = _pays(2 * input.numel() * max(sizes[2], 16)) and is_worth(min(sizes), 4)
    return _stacked(None, input, other) if is_taken else None


def bmm(input: Tensor, mat2: Tensor) -> Tensor | None:
    return (
        matmul(input, mat2) if are_plain(input, mat2) and input.dim() == mat2.dim() == 3 else None
    )


@functools.lru_cache(maxsize=256)
def _orders(equation: str) -> list[list[int]] | None:
    """How to permute two operands and their product, if the equation is a batch of products."""
    found = re.fullmatch(r"([a-zA-Z]+),([a-zA-Z]+)->([a-zA-Z]+)", equation.replace(" ", ""))
    if found is None or any(len(set(own)) < len(own) for own in found.groups()):
        return None
    left, right, result = found.groups()
    batch = "".join(axis for axis in result if axis in left and axis in right)
    rows, columns, depth = (
        "".join(sorted(set(a) - set(b))) for a, b in ((left, right), (right, left), (left, result))
    )
    if {len(rows), len(columns), len(depth)} != {1} or {*result} != {*batch, rows, columns}:
        return None
    if {*right} != {*batch, depth, columns} or not batch:
        return None
    pairs = (left, batch + rows + depth), (right, batch + depth + columns)
    return [[*map(own.index, to)] for own, to in (*pairs, (batch + rows + columns, result))]


def einsum(equation: Any, *operands: Any) -> Tensor | None:
    orders = _orders(equation) if isinstance(equation, str) and len(operands) == 2 else None
    if orders is None or not are_plain(*operands):
        return None
    if any(t.dim() != len(own) or 1 in t.shape for t, own in zip(operands, orders, strict=False)):
        return None
    y = matmul(*map(torch.permute, operands, orders))
    return None if y is None else y.permute(orders[2])
