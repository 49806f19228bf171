"""A multilayer perceptron in one call."""

from collections.abc import Sequence
from typing import Any, cast, get_args

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_affine, check_choice, check_list, check_sequence
from tsfast._runtime.fused import Block
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast.declarations import Affine, Nonlinearity
from tsfast.declarations.mlp import Arguments, Dense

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

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [((*args.x.shape[:2], args.layers[-1].weight.shape[0]), args.x.dtype)]

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        return [reference.mlp(*args)]


_OP = _Mlp()


def mlp(x: Tensor, layers: Sequence[Dense]) -> Tensor:
    """Apply each `Dense` layer in turn to the last axis of `x`, `[batch, steps, features]`."""
    args = Arguments(x, cast(Any, layers))
    return (_OP(args) or _OP.reference(args))[0]
