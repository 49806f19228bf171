"""A multilayer perceptron in one call."""

from collections.abc import Sequence
from typing import Any, cast, get_args

from torch import Tensor

from tsfast import reference
from tsfast.declarations._layers import Affine, Nonlinearity
from tsfast.declarations.mlp import Arguments, Dense
from tsfast.ops._checks import (
    check_affine,
    check_choice,
    check_list,
    check_sequence,
)
from tsfast.ops._fused import Block, Probe
from tsfast.ops._kernels import Buffer

__all__ = ["Dense", "mlp"]


class _Mlp(Block[Arguments]):
    name = declared_in = "mlp"
    probe = Probe(
        [(2, 5, 3), (20, 3), (20,), (4, 20)],
        lambda module, x, w, b, v: [module.mlp(x, [Dense(w, b, "gelu"), Dense(v)])],
    )

    def check(self, args: Arguments) -> None:
        check_sequence("x", args.x)
        check_list("layers", args.layers, Dense)
        width = args.x.shape[2]
        for i, layer in enumerate(args.layers):
            check_affine(
                f"layers[{i}]", Affine(*layer[:2]), args.x, (None, width), "[outputs, inputs]"
            )
            check_choice(f"layers[{i}].activation", layer.activation, get_args(Nonlinearity))
            width = layer.weight.shape[0]

    def reference_is_faster(self, args: Arguments) -> bool:
        """Where one large product is all the work: for many rows, or too few to share out."""
        (batch, steps, _), largest = (
            args.x.shape,
            max([layer.weight.numel() for layer in args.layers]),
        )
        return largest >= 2**18 and (
            batch * steps >= 256 or (largest >= 2**20 and batch * steps < 8)
        )

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [((*args.x.shape[:2], args.layers[-1].weight.shape[0]), args.x.dtype)]


_OP = _Mlp()


def mlp(x: Tensor, layers: Sequence[Dense]) -> Tensor:
    """Apply each `Dense` layer in turn to the last axis of `x`, `[batch, steps, features]`."""
    outputs = _OP(Arguments(x, cast(Any, layers)))
    return reference.mlp(x, layers) if outputs is None else outputs[0]
