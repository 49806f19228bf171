"""A post-norm Transformer encoder layer in plain PyTorch."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast import reference
from tsfast.declarations.encoder_layer import EncoderWeights
from tsfast.reference._mask import seeded_dropout
from tsfast.reference._norm import layer_norm
from tsfast.reference._precision import accumulates_in_float32
from tsfast.reference._tracing import may_be_transformed
from tsfast.reference.mlp import activated

__all__ = ["encoder_layer"]

# Each dropout's own mask.
_AFTER_ATTENTION, _HIDDEN, _AFTER_HIDDEN, _WEIGHTS = range(4)
# Up to here PyTorch's fused attention gains nothing, and it has no derivatives but the first.
_FEW_TOKENS = 32


def _masked(x: Tensor, probability: float, seed: int, site: int) -> Tensor:
    return seeded_dropout(x.flatten(1)[:, None], probability, seed, site).view(x.shape)


def _attention(
    packed: Tensor, heads: int, scale: float | None, causal: bool, rate: float, seed: int | None
) -> Tensor:
    tokens, width = packed.shape[1], packed.shape[2] // (3 * heads)
    query, key, value = packed.unflatten(2, (3, heads, width)).permute(2, 0, 3, 1, 4).unbind()
    if seed is None and tokens > _FEW_TOKENS and not may_be_transformed():
        attended = F.scaled_dot_product_attention(
            query, key, value, None, rate, causal, scale=scale
        )
    else:
        logits = query @ key.mT * (width**-0.5 if scale is None else scale)
        if causal:
            later = torch.ones(tokens, tokens, dtype=torch.bool, device=packed.device).triu(1)
            logits = logits.masked_fill(later, -torch.inf)
        weights = logits.softmax(-1)
        if seed is None or rate == 0:
            attended = F.dropout(weights, rate) @ value
        else:
            attended = _masked(weights.mT, rate, seed, _WEIGHTS).mT @ value
    return attended.transpose(1, 2).flatten(2)


@accumulates_in_float32
def composed(
    x: Tensor,
    weights: EncoderWeights,
    heads: int,
    activation: str,
    scale: float | None,
    causal: bool,
    eps: float,
    rates: tuple[float, float],
    seed: int | None,
    ops: Any,
) -> Tensor:
    """On the dropout of `ops`, which is `tsfast.ops` or `tsfast.reference`."""
    rate, attention_rate = rates

    def dropped(x: Tensor, site: int) -> Tensor:
        return ops.dropout(x, rate) if seed is None or rate == 0 else _masked(x, rate, seed, site)

    parts = [F.linear(x, *layer) for layer in weights.projections]
    packed = parts[0] if len(parts) == 1 else torch.cat(parts, dim=2)
    attended = F.linear(
        _attention(packed, heads, scale, causal, attention_rate, seed), *weights.output
    )
    x = layer_norm(x + dropped(attended, _AFTER_ATTENTION), *weights.first_norm, eps)
    hidden = dropped(activated(F.linear(x, *weights.widen), activation), _HIDDEN)
    x = x + dropped(F.linear(hidden, *weights.narrow), _AFTER_HIDDEN)
    return layer_norm(x, *weights.second_norm, eps)


def encoder_layer(
    x: Tensor,
    weights: EncoderWeights,
    *,
    heads: int,
    activation: str = "gelu",
    scale: float | None = None,
    causal: bool = False,
    eps: float = 1e-5,
    dropout: float = 0.0,
    attention_dropout: float = 0.0,
    training: bool = False,
    seed: int | None = None,
) -> Tensor:
    """See `tsfast.ops.encoder_layer`."""
    rates = (dropout, attention_dropout) if training else (0.0, 0.0)
    return composed(x, weights, heads, activation, scale, causal, eps, rates, seed, reference)
