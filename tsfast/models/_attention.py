"""The Transformer encoder layer of AdaWaveNet."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast.nn._plain import affine, may_fuse

_PARTS = (
    *(("query_key_value", nn.Linear), ("output", nn.Linear), ("first_norm", nn.LayerNorm)),
    *(("widen", nn.Linear), ("narrow", nn.Linear), ("second_norm", nn.LayerNorm)),
)


class EncoderLayer(nn.Module):
    """Post-norm, with GELU.

    `nn.TransformerEncoderLayer` has one rate for all its dropouts. Dropout inside the attention
    rules out PyTorch's fused CPU attention, so here it has its own.
    """

    def __init__(
        self, d_model: int, d_ff: int, heads: int, dropout: float, attention_dropout: float
    ) -> None:
        super().__init__()
        self.heads, self.dropout, self.attention_dropout = heads, dropout, attention_dropout
        self.query_key_value = nn.Linear(d_model, 3 * d_model)
        self.output = nn.Linear(d_model, d_model)
        self.first_norm = nn.LayerNorm(d_model)
        self.widen = nn.Linear(d_model, d_ff)
        self.narrow = nn.Linear(d_ff, d_model)
        self.second_norm = nn.LayerNorm(d_model)

    def forward(self, x: Tensor) -> Tensor:
        if may_fuse(x) and (weights := self._weights()) is not None:
            return ops.encoder_layer(
                x,
                weights,
                heads=self.heads,
                eps=self.first_norm.eps,
                dropout=self.dropout,
                attention_dropout=self.attention_dropout,
                training=self.training,
            )
        projected = self.query_key_value(x).unflatten(2, (3, self.heads, -1))
        query, key, value = (part.transpose(1, 2) for part in projected.unbind(2))
        rate = self.attention_dropout if self.training else 0.0
        attended = F.scaled_dot_product_attention(query, key, value, dropout_p=rate)
        x = self.first_norm(x + self._dropped(self.output(attended.transpose(1, 2).flatten(2))))
        return self.second_norm(
            x + self._dropped(self.narrow(self._dropped(self.widen(x), gelu=True)))
        )

    def _weights(self) -> ops.EncoderWeights | None:
        """See Note [Standing in for modules]."""
        children: Any = self._modules
        parts: Any = [affine(children.get(name), kind) for name, kind in _PARTS]
        if any(part is None or part.weight is None for part in parts):
            return None
        first, second = children["first_norm"], children["second_norm"]
        if first.eps != second.eps or len(first.normalized_shape + second.normalized_shape) != 2:
            return None
        return ops.EncoderWeights((parts[0],), *parts[1:])

    def _dropped(self, x: Tensor, gelu: bool = False) -> Tensor:
        return ops.dropout(x, self.dropout, training=self.training, gelu=gelu)
