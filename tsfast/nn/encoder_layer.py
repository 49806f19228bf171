"""The Transformer encoder layer of AdaWaveNet."""

from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.gate import standing_in, unlike
from tsfast._runtime.seed import rate_in_effect
from tsfast.nn.linear import affine
from tsfast.ops.dropout import KernelMasks
from tsfast.reference.encoder_layer import Layers, Settings, encoded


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
        rate = rate_in_effect(self.dropout, self.training)
        attention_rate = rate_in_effect(self.attention_dropout, self.training, "attention_dropout")
        return _encoded(
            *(x, self.query_key_value, self.output, self.first_norm),
            *(self.widen, self.narrow, self.second_norm),
            settings=Settings(self.heads, rate, attention_rate),
        )


def _fused(x: Tensor, *layers: Any, settings: Settings) -> Tensor | str:
    project, output, first, widen, narrow, second = layers
    if reason := unlike(nn.Linear, project, output, widen, narrow) or unlike(
        nn.LayerNorm, first, second
    ):
        return reason
    is_usual = (
        first.eps == second.eps and len(first.normalized_shape + second.normalized_shape) == 2
    )
    if not is_usual or first.weight is None or second.weight is None:
        return "its norms differ, or have no weights"
    return ops.encoder_layer(
        x,
        ops.EncoderWeights((affine(project),), *[affine(layer) for layer in layers[1:]]),
        heads=settings.heads,
        eps=first.eps,
        dropout=settings.rate,
        attention_dropout=settings.attention_rate,
        training=True,
    )


@standing_in("encoder layer", _fused)
def _encoded(x: Tensor, *layers: Any, settings: Settings) -> Tensor:
    masks = KernelMasks(x, settings.rate > 0 or settings.attention_rate > 0)
    return encoded(x, Layers(*layers), settings, masks)
