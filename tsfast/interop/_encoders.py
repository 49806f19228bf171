"""The encoder layers of Informer's family, of PyTorch and of PyPOTS."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.gate import obstacle
from tsfast._runtime.torch_private import children
from tsfast.declarations.encoder_layer import Arguments
from tsfast.interop._adapter import Adapter, dropout_rate, has, is_float32, require
from tsfast.nn.linear import affine
from tsfast.ops.encoder_layer import encode

_PROJECTIONS = tuple(f"{name}_projection" for name in ("query", "key", "value", "out"))


def _pointwise(convolution: Any) -> ops.Affine:
    weight, bias = affine(convolution)
    return ops.Affine(weight.squeeze(2), bias)


def _require_usual(first: Any, second: Any, *dropouts: Any) -> None:
    for norm in (first, second):
        is_usual = type(norm) is nn.LayerNorm and norm.weight is not None
        require(is_usual and norm.eps == first.eps, f"it has {norm}")
    require(all(type(own) is nn.Dropout for own in dropouts), "a dropout is no plain Dropout")


class _Encoder(Adapter):
    kind = "encoder layer"
    usual_names = "EncoderLayer"
    rough_operators = ("relu",)

    def gains(self, module: Any, *inputs: Any) -> bool:
        return is_float32(inputs[0]) and not obstacle(inputs[0])


@dataclass
class EncoderLayer(_Encoder):
    """As in iTransformer, PatchTST and AdaWaveNet."""

    needs = ("attention", "conv1", "conv2", "norm1", "norm2")
    ignored_arguments = ("tau", "delta")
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
        _require_usual(module.norm1, module.norm2, module.dropout, inner.dropout)
        flag = bool(getattr(inner, "mask_flag", False))
        for is_causal in (flag, not flag):  # neuralforecast's flag has no effect without a mask.
            for activation in ("gelu", "relu"):
                yield cls(activation, is_causal)

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        return [(batch, 1 + steps, module.conv1.in_channels)]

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


@dataclass
class TorchEncoderLayer(_Encoder):
    needs = ("self_attn", "linear1", "linear2", "norm1", "norm2", "norm_first")
    activation: str

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        """A decoder layer has all of those, and more."""
        return [*cls.needs] if has(module, "multihead_attn") else super().lacks(module)

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        attention = module.self_attn
        require(type(attention) is nn.MultiheadAttention, "its attention is not PyTorch's")
        _require_usual(module.norm1, module.norm2, module.dropout, module.dropout1, module.dropout2)
        yield from map(cls, ("relu", "gelu"))

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        sizes = (batch, 1 + steps) if module.self_attn.batch_first else (1 + steps, batch)
        return [(*sizes, module.linear1.in_features)]

    def gains(self, module: Any, *inputs: Any) -> bool:
        return (inputs[0].is_cpu or not module.norm_first) and super().gains(module, *inputs)

    def run(self, module: Any, *inputs: Tensor) -> Tensor | None:
        parts, (x,) = children(module), inputs
        attention = parts["self_attn"]
        rates = [dropout_rate(parts[name]) for name in ("dropout", "dropout1", "dropout2")]
        if min(rates) != max(rates):
            return None
        rest = attention.out_proj, *[parts[n] for n in ("norm1", "linear1", "linear2", "norm2")]
        packed = ops.Affine(attention.in_proj_weight, attention.in_proj_bias)
        y = ops.encoder_layer(
            x if attention.batch_first else x.transpose(0, 1),
            ops.EncoderWeights((packed,), *[affine(layer) for layer in rest]),
            heads=attention.num_heads,
            activation=self.activation,
            norm_first=module.norm_first,
            eps=parts["norm1"].eps,
            dropout=rates[0],
            attention_dropout=attention.dropout if attention.training else 0.0,
            training=True,
        )
        return y if attention.batch_first else y.transpose(0, 1)


@dataclass
class PyPotsEncoderLayer(_Encoder):
    """It returns its attention's weights too."""

    needs = ("slf_attn", "pos_ffn", "layer_norm")
    tied_dropouts = ("dropout", "pos_ffn.dropout")

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        attention, second = module.slf_attn, module.pos_ffn
        is_full = hasattr(attention.attention_operator, "temperature")
        require(is_full, "its attention is not scaled dot-product attention")
        shapes = {getattr(attention, name).weight.shape for name in ("w_qs", "w_ks", "w_vs", "fc")}
        is_square = shapes == {module.layer_norm.weight.shape * 2}
        require(is_square, "its heads together are not as wide as the layer")
        _require_usual(module.layer_norm, second.layer_norm, module.dropout, second.dropout)
        yield cls()

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        return [(batch, 1 + steps, module.slf_attn.fc.out_features)]

    def gains(self, module: Any, *inputs: Any) -> bool:
        return inputs[0].is_cpu and super().gains(module, *inputs)

    def run(self, module: Any, *inputs: Tensor) -> tuple[Tensor, ...] | None:
        attention, second = module.slf_attn, module.pos_ffn
        inner, rate = attention.attention_operator, dropout_rate(module.dropout)
        if rate != dropout_rate(second.dropout):
            return None
        projections = [affine(layer) for layer in (attention.w_qs, attention.w_ks, attention.w_vs)]
        rest = attention.fc, module.layer_norm, second.linear_1, second.linear_2, second.layer_norm
        args = Arguments(
            inputs[0],
            ops.EncoderWeights(tuple(projections), *[affine(layer) for layer in rest]),
            heads=attention.n_heads,
            activation="relu",
            scale=float(1 / inner.temperature),
            causal=False,
            eps=module.layer_norm.eps,
            dropout=rate,
            attention_dropout=0.0 if inner.dropout is None else dropout_rate(inner.dropout),
            spares_hidden=True,
            shows_weights=True,
        )
        return tuple(encode(args))
