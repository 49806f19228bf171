"""Attention over sequences whose weights fit in the cache, one head at a time."""

import functools
import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast._runtime.seed import seed_tensor
from tsfast.interop._operators.common import are_plain, differentiable, is_worth, run, run_backward
from tsfast.reference.dropout import Masks

_SITE = 3  # Of the mask, as in csrc/layers/attention.h.


class _Options(NamedTuple):
    scale: float
    causal: bool
    rate: float
    seed: Tensor | None


def _order(x: Tensor) -> tuple[int, ...]:
    strides = x.stride()
    return *sorted(range(x.dim() - 1), key=lambda axis: -strides[axis]), x.dim() - 1


def _in_order(shape: Any, order: tuple[int, ...]) -> Tensor:
    return torch.empty_permuted(shape, order, dtype=torch.float32, device="cpu")


@functools.cache
def _result_order(order: tuple[int, ...], drops: bool, is_square: bool) -> tuple[int, ...]:
    """PyTorch's, which depends on its release and on the kernel that it picks."""
    query, value = (_in_order((2, 2, 2, n), order).zero_() for n in (2, 3 - is_square))
    with torch.random.fork_rng([]):
        return _order(F.scaled_dot_product_attention(query, query, value, dropout_p=drops / 2))


def _as_heads(x: Tensor) -> Tensor:
    """With four axes, and a last stride of 1."""
    return (x if x.stride(-1) == 1 else x.contiguous())[(None,) * (4 - x.dim())]


def _arguments(own: _Options, *tensors: Any) -> tuple[Any, ...]:
    query, key, value, mask = *map(_as_heads, tensors[:3]), tensors[3]
    if mask is not None:
        mask = mask.expand(*mask.shape[:-2], query.shape[2], key.shape[2]).mT.contiguous()
        mask = mask.expand(*key.shape[:3], query.shape[2])
    return query, key, value, mask, own


def _forward(own: _Options, query: Tensor, key: Tensor, value: Tensor, mask: Any) -> Tensor:
    order = tuple(range(query.dim()))
    if query.dim() == 4:
        order = _result_order(_order(query), own.rate > 0, key.shape[3] == value.shape[3])
    y = _in_order((*query.shape[:-1], value.shape[-1]), order)
    run("attention", _arguments(own, query, key, value, mask), _as_heads(y))
    return y


def _backward(g: Tensor, needs: Any, own: _Options, *tensors: Any) -> Any:
    arguments = _arguments(own, *tensors)
    grads = [torch.empty_like(t) for t in arguments[:3]]
    run_backward("attention", arguments, _as_heads(g), *grads)
    return *(grad.view(t.shape) for grad, t in zip(grads, tensors, strict=False)), None


def _plain(own: _Options, query: Tensor, key: Tensor, value: Tensor, mask: Any) -> Tensor:
    logits = _as_heads(query @ key.mT * own.scale)
    if own.causal:
        mask = torch.full(logits.shape[2:], -math.inf, dtype=logits.dtype, device="cpu").triu(1)
    if mask is None:
        weights = logits.softmax(-1)
    else:
        is_blind = mask.isneginf().all(-1, keepdim=True)
        weights = (logits + mask.masked_fill(is_blind, 0)).softmax(-1) * ~is_blind
    if own.seed is not None:
        weights = Masks(int(own.seed)).drop(weights.mT, own.rate, _SITE).mT
    return weights.view(*query.shape[:-1], -1) @ value


_attend = differentiable("Attention", _forward, _backward, _plain)


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor | None:
    if not are_plain(query, key, value) or query.dim() not in (3, 4) or not 0 <= dropout_p < 1:
        return None
    *heads, queries, width = query.shape
    if key.shape[:-1] != value.shape[:-1] or (*key.shape[:-2], key.shape[-1]) != (*heads, width):
        return None
    keys, tensors = key.shape[-2], (query, key, value)
    if any(t.stride(-1) != 1 or not t.numel() for t in tensors) or 0 in query.stride():
        return None
    # With dropout, PyTorch writes all weights out. Without, its own tiles win on long sequences.
    longest = 1024 if dropout_p else 256
    if max(queries, keys) > longest or not is_worth(query.numel() * keys, 2**17):
        return None
    if attn_mask is not None:
        if type(attn_mask) is Tensor and attn_mask.dtype == torch.bool:
            attn_mask = torch.where(attn_mask, 0.0, -math.inf)
        if is_causal or not are_plain(attn_mask) or attn_mask.requires_grad:
            return None
        sizes = zip(attn_mask.shape[::-1], (keys, queries, *heads[::-1]), strict=False)
        if not 2 <= attn_mask.dim() <= query.dim() or any(n not in (1, full) for n, full in sizes):
            return None
    seed = seed_tensor(None, query) if dropout_p else None
    own = _Options(
        width**-0.5 if scale is None else float(scale), bool(is_causal), float(dropout_p), seed
    )
    return _attend(own, *tensors, attn_mask)
