"""The encoder layer of Informer's family: iTransformer, PatchTST, AdaWaveNet and others."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.gate import obstacle
from tsfast._runtime.torch_private import children
from tsfast.interop._adapter import Adapter, dropout_rate, has, is_float32, require
from tsfast.nn.linear import affine

_PROJECTIONS = tuple(f"{name}_projection" for name in ("query", "key", "value", "out"))


def _pointwise(convolution: Any) -> ops.Affine:
    weight, bias = affine(convolution)
    return ops.Affine(weight.squeeze(2), bias)


@dataclass
class EncoderLayer(Adapter):
    kind = "encoder layer"
    usual_names = "EncoderLayer"
    needs = ("attention", "conv1", "conv2", "norm1", "norm2")
    ignored_arguments = ("tau", "delta")
    rough_operators = ("relu",)
    activation: str
    is_causal: bool

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        attention, width = module.attention, module.conv1.in_channels
        require(has(attention, "inner_attention", *_PROJECTIONS), "its attention has other parts")
        inner = attention.inner_attention
        require(not getattr(inner, "output_attention", False), "it returns its attention weights")
        for name in _PROJECTIONS:
            is_square = getattr(attention, name).weight.shape == (width, width)
            require(is_square, "its heads together are not as wide as the layer")
        for layer in (module.conv1, module.conv2):
            require(layer.kernel_size == (1,) and layer.groups == 1, f"{layer} is not pointwise")
        for norm in (module.norm1, module.norm2):
            is_usual = type(norm) is nn.LayerNorm and norm.weight is not None
            require(is_usual and norm.eps == module.norm1.eps, f"it has {norm}")
        has_dropouts = all(type(part.dropout) is nn.Dropout for part in (module, inner))
        require(has_dropouts, "a dropout is no plain Dropout")
        flag = bool(getattr(inner, "mask_flag", False))
        for is_causal in (flag, not flag):  # neuralforecast's flag has no effect without a mask.
            for activation in ("gelu", "relu"):
                yield cls(activation, is_causal)

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        return [(batch, 1 + steps, module.conv1.in_channels)]

    def gains(self, module: Any, *inputs: Any) -> bool:
        return is_float32(inputs[0]) and not obstacle(inputs[0])

    def run(self, module: Any, *inputs: Tensor) -> tuple[Tensor, None]:
        parts = children(module)
        attention = parts["attention"]
        inner = children(attention)["inner_attention"]
        *projections, output = [affine(children(attention)[name]) for name in _PROJECTIONS]
        weights = ops.EncoderWeights(
            tuple(projections),
            output,
            first_norm=affine(parts["norm1"]),
            widen=_pointwise(parts["conv1"]),
            narrow=_pointwise(parts["conv2"]),
            second_norm=affine(parts["norm2"]),
        )
        y = ops.encoder_layer(
            inputs[0],
            weights,
            heads=attention.n_heads,
            activation=self.activation,
            scale=getattr(inner, "scale", None) or None,
            causal=self.is_causal,
            eps=parts["norm1"].eps,
            dropout=dropout_rate(parts["dropout"]),
            attention_dropout=dropout_rate(children(inner)["dropout"]),
            training=True,
        )
        return y, None
