"""A Transformer encoder layer in plain PyTorch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast._runtime.tracing import may_be_transformed
from tsfast.declarations.encoder_layer import EncoderWeights
from tsfast.reference._norm import layer_norm
from tsfast.reference._precision import accumulates_in_float32
from tsfast.reference.dropout import Masks
from tsfast.reference.mlp import activated

__all__ = ["encoder_layer"]

Layer = Callable[[Tensor], Tensor]

# Each dropout's own mask.
_AFTER_ATTENTION, _HIDDEN, _AFTER_HIDDEN, _WEIGHTS = range(4)
# Up to here PyTorch's fused attention gains nothing, and it has no derivatives but the first.
_FEW_TOKENS = 32


class Layers(NamedTuple):
    project: Layer  # To the queries, the keys and the values, in a row.
    output: Layer
    first_norm: Layer
    widen: Layer
    narrow: Layer
    second_norm: Layer


class Settings(NamedTuple):
    heads: int
    rate: float
    attention_rate: float
    activation: str = "gelu"
    scale: float | None = None
    causal: bool = False
    few_tokens: int = 0  # With more, PyTorch's fused attention may serve.
    norm_first: bool = False
    spares_hidden: bool = False  # From the dropout.


def _attention(packed: Tensor, settings: Settings, masks: Masks, shown: Any) -> Tensor:
    heads, _, rate, _, scale, causal, few_tokens = settings[:7]
    tokens, width = packed.shape[1], packed.shape[2] // (3 * heads)
    query, key, value = packed.unflatten(2, (3, heads, width)).permute(2, 0, 3, 1, 4).unbind()
    is_masked = isinstance(masks.seed, int) or (masks.seed is not None and rate > 0)
    if tokens > few_tokens and shown is None and not is_masked and not may_be_transformed():
        attended = F.scaled_dot_product_attention(
            query, key, value, None, rate, causal, scale=scale
        )
    else:
        logits = query @ key.mT * (width**-0.5 if scale is None else scale)
        if causal:
            later = torch.ones(tokens, tokens, dtype=torch.bool, device=packed.device).triu(1)
            logits = logits.masked_fill(later, -torch.inf)
        weights = logits.softmax(-1)
        weights = (
            masks.drop(weights.mT, rate, _WEIGHTS).mT if is_masked else F.dropout(weights, rate)
        )
        attended = weights @ value
        if shown is not None:
            shown.append(weights)
    return attended.transpose(1, 2).flatten(2)


def encoded(
    x: Tensor, layers: Layers, settings: Settings, masks: Masks, shown: list[Tensor] | None = None
) -> Tensor:
    """The attention's weights are appended to `shown`."""
    rate, is_gelu = settings.rate, settings.activation == "gelu"

    def attend(x: Tensor) -> Tensor:
        attended = layers.output(_attention(layers.project(x), settings, masks, shown))
        return masks.drop(attended, rate, _AFTER_ATTENTION)

    def feed(x: Tensor) -> Tensor:
        hidden = activated(layers.widen(x), "identity" if is_gelu else settings.activation)
        hidden = masks.drop(hidden, 0.0 if settings.spares_hidden else rate, _HIDDEN, gelu=is_gelu)
        return masks.drop(layers.narrow(hidden), rate, _AFTER_HIDDEN)

    for half, norm in ((attend, layers.first_norm), (feed, layers.second_norm)):
        x = x + half(norm(x)) if settings.norm_first else norm(x + half(x))
    return x


@accumulates_in_float32
def composed(
    x: Tensor,
    weights: EncoderWeights,
    eps: float,
    settings: Settings,
    masks: Masks,
    shows_weights: bool = False,
) -> tuple[Tensor, ...]:
    def project(x: Tensor) -> Tensor:
        parts = [F.linear(x, *layer) for layer in weights.projections]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=2)

    layers = Layers(
        project,
        lambda x: F.linear(x, *weights.output),
        lambda x: layer_norm(x, *weights.first_norm, eps),
        lambda x: F.linear(x, *weights.widen),
        lambda x: F.linear(x, *weights.narrow),
        lambda x: layer_norm(x, *weights.second_norm, eps),
    )
    shown: list[Tensor] = []
    settings = Settings(*settings[:6], _FEW_TOKENS, *settings[7:])
    y = encoded(x, layers, settings, masks, shown if shows_weights else None)
    return y, *shown


def encoder_layer(
    x: Tensor,
    weights: EncoderWeights,
    *,
    heads: int,
    activation: str = "gelu",
    scale: float | None = None,
    causal: bool = False,
    norm_first: bool = False,
    eps: float = 1e-5,
    dropout: float = 0.0,
    attention_dropout: float = 0.0,
    training: bool = False,
    seed: int | None = None,
) -> Tensor:
    """See `tsfast.ops.encoder_layer`."""
    rates = (dropout, attention_dropout) if training else (0.0, 0.0)
    settings = Settings(heads, *rates, activation, scale, causal, 0, norm_first)
    return composed(x, weights, eps, settings, Masks(seed))[0]
