"""A whole Transformer encoder layer in one call."""

from collections.abc import Sequence
from typing import Any, cast, get_args

from torch import Tensor

from tsfast._runtime.checks import (
    check_affine,
    check_choice,
    check_int,
    check_list,
    check_number,
    check_record,
    check_sequence,
)
from tsfast._runtime.fused import Block
from tsfast._runtime.kernels import Buffer, Options
from tsfast._runtime.op import Probe
from tsfast._runtime.seed import check_seed, rate_in_effect
from tsfast._runtime.signatures import per_signature
from tsfast.declarations import Affine, Nonlinearity
from tsfast.declarations.encoder_layer import Arguments, EncoderWeights
from tsfast.ops.dropout import KernelMasks
from tsfast.reference.dropout import Masks
from tsfast.reference.encoder_layer import Settings, composed

__all__ = ["Affine", "EncoderWeights", "encoder_layer"]


def _probe(module: Any, x: Tensor, *tensors: Tensor) -> Sequence[Tensor]:
    first, *rest = (Affine(tensor) for tensor in tensors)
    weights = EncoderWeights((first,), *rest)
    return [module.encoder_layer(x, weights, heads=2, dropout=0.25, training=True, seed=1)]


class _EncoderLayer(Block[Arguments]):
    name = declared_in = "encoder_layer"
    probe = Probe([(2, 5, 8), (24, 8), (8, 8), (8,), (6, 8), (8, 6), (8,)], _probe)

    def check(self, args: Arguments) -> None:
        x, weights, width = args.x, args.weights, args.x.shape[2]
        check_record("weights", weights, EncoderWeights)
        check_list("weights.projections", weights.projections, Affine)
        count, meaning = len(weights.projections), "[outputs, inputs]"
        if count not in (1, 3):
            raise ValueError(f"weights.projections must hold one layer or three; got {count}")
        for i, layer in enumerate(weights.projections):
            check_affine(
                f"weights.projections[{i}]", layer, x, (3 * width // count, width), meaning
            )
        check_affine("weights.output", weights.output, x, (width, width), meaning)
        check_affine("weights.first_norm", weights.first_norm, x, (width,), "[width]")
        check_affine("weights.widen", weights.widen, x, (None, width), meaning)
        check_affine(
            "weights.narrow", weights.narrow, x, (width, weights.widen.weight.shape[0]), meaning
        )
        check_affine("weights.second_norm", weights.second_norm, x, (width,), "[width]")
        check_choice("activation", args.activation, get_args(Nonlinearity))
        check_number("eps", args.eps, 0, 1e30)
        check_number("dropout", args.dropout, 0, 1)
        check_number("attention_dropout", args.attention_dropout, 0, 1)

    def fits_triton(self, args: Arguments) -> bool:
        is_usual = not (args.norm_first or args.spares_hidden or args.shows_weights)
        return is_usual and args.x.shape[2] <= 4096 and args.x.shape[2] <= 64 * args.heads

    def completed(self, options: Options) -> Options:
        return [*options, *[0.0] * (11 - len(options))]

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        (batch, tokens, _), dtype = args.x.shape, args.x.dtype
        weights = [((batch, args.heads, tokens, tokens), dtype)] if args.shows_weights else []
        return [(args.x.shape, dtype), *weights]

    def drops(self, args: Arguments) -> bool:
        return args.dropout > 0 or args.attention_dropout > 0

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        return _composed(args, Masks(seed))


def _composed(args: Arguments, masks: Masks) -> Sequence[Tensor]:
    rates, form = (args.dropout, args.attention_dropout), (args.norm_first, args.spares_hidden)
    settings = Settings(args.heads, *rates, args.activation, args.scale, args.causal, 0, *form)
    return composed(args.x, args.weights, args.eps, settings, masks, args.shows_weights)


_OP = _EncoderLayer()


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
    """A Transformer layer on `x`, `[batch, tokens, width]`:

        x = first_norm(x + drop(output(attention(x))))
        y = second_norm(x + drop(narrow(drop(activation(widen(x))))))

    Args:
        activation: `"gelu"`, `"relu"` or `"identity"`.
        scale: Of the logits. By default it is 1 / sqrt(width / heads).
        causal: A token attends to none after it.
        norm_first: Each half is `x + drop(f(norm(x)))` instead.
        eps: Of both norms.
        attention_dropout: The rate for the softmax's weights. `dropout` is that of the others.
        seed: Fixes the masks, as in `sci_tree`.
    """
    check_seed(seed)
    rates = (
        rate_in_effect(dropout, training),
        rate_in_effect(attention_dropout, training, "attention_dropout"),
    )
    options = (cast(Nonlinearity, activation), _scale(x, heads, scale), bool(causal), eps)
    return encode(Arguments(x, weights, heads, *options, *rates, None, bool(norm_first)), seed)[0]


def encode(args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
    """With the options that only swapped layers need."""
    return _OP(args, seed) or _composed(args, KernelMasks(args.x, _OP.drops(args), seed))


@per_signature
def _scale(x: Tensor, heads: int, scale: float | None) -> float:
    check_sequence("x", x)
    check_int("heads", heads)
    if x.shape[2] % heads:
        raise ValueError(f"heads must divide the width of x, {x.shape[2]}; got {heads}")
    if scale is None:
        return float(int(x.shape[2] // heads) ** -0.5)
    check_number("scale", scale, -1e30, 1e30)
    return float(scale)
