"""The whole SCINet tree in one call."""

from collections.abc import Sequence
from typing import Any, cast, get_args

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import (
    check_choice,
    check_int,
    check_number,
    check_sequence,
    check_weight,
)
from tsfast._runtime.fused import FusedOp
from tsfast._runtime.op import Probe
from tsfast._runtime.seed import check_seed, rate_in_effect
from tsfast.declarations.sci_tree import Arguments, Coupling

__all__ = ["sci_tree"]

COUPLINGS = get_args(Coupling)
SIGNS = ((1, -1), (1, 1), (-1, 1), (-1, -1))


def levels_of(blocks: int) -> int:
    levels = 1
    while 2**levels <= blocks:
        levels += 1
    return levels


def _narrow_and_wide(module: Any, *tensors: Tensor) -> Sequence[Tensor]:
    narrow, wide = tensors[:5], [tensor / 4 for tensor in tensors[5:]]
    return [module.sci_tree(*t, dropout=0.25, training=True, seed=1) for t in (narrow, wide)]


class _SciTree(FusedOp[Arguments]):
    name = declared_in = "sci_tree"
    probe = Probe(
        [
            *((2, 7, 3), (3, 4, 4, 3, 3), (3, 4, 4), (3, 4, 3, 4, 2), (3, 4, 3)),
            *((2, 4, 33), (1, 4, 16, 33, 2), (1, 4, 16), (1, 4, 33, 16, 2), (1, 4, 33)),
        ],
        _narrow_and_wide,
    )

    def check(self, args: Arguments) -> None:
        _check_tensors(args.x, args.w1, args.b1, args.w2, args.b2, args.groups)
        check_number("dropout", args.dropout, 0, 1)
        check_choice("coupling", args.coupling, COUPLINGS)
        check_choice("signs", args.signs, SIGNS)

    def drops(self, args: Arguments) -> bool:
        return args.dropout > 0

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        y = reference.sci_tree(
            *(args.x, args.w1, args.b1, args.w2, args.b2),
            groups=args.groups,
            dropout=args.dropout,
            training=args.dropout > 0,
            coupling=args.coupling,
            signs=(args.signs[0], args.signs[1]),
            seed=seed,
        )
        return [y]


_OP = _SciTree()


def sci_tree(
    x: Tensor,
    w1: Tensor,
    b1: Tensor,
    w2: Tensor,
    b2: Tensor,
    *,
    groups: int = 1,
    dropout: float = 0.0,
    training: bool = False,
    coupling: str = "affine",
    signs: tuple[int, int] = (1, -1),
    seed: int | None = None,
) -> Tensor:
    """Run a tree of SCI-Blocks over `x`, `[batch, time, channels]`. The result has its shape.

    A tree of L levels has N = 2**L - 1 blocks in heap order and needs `time >= 2**L`. Each block
    has four branches, in the order φ, ψ, ρ, η: padding, convolution, leaky ReLU, dropout,
    convolution and tanh.

    Args:
        w1, b1: The first convolutions, `[N, 4, hidden, channels / groups, k1]` and `[N, 4,
            hidden]`.
        w2, b2: The second, `[N, 4, channels, hidden / groups, k2]` and `[N, 4, channels]`.
        dropout: The probability of dropping a hidden unit while `training`.
        coupling: `"affine"` scales each half by exp of a branch and then shifts it. `"additive"`
            only shifts. With `"none"` the halves do not interact.
        signs: The signs of the shifts of the even and of the odd half.
        seed: Fixes the dropout mask, which is then the same on every backend. By default the mask
            comes from PyTorch's generator.
    """
    check_seed(seed)
    rate = rate_in_effect(dropout, training)
    args = Arguments(x, w1, b1, w2, b2, None, groups, rate, cast(Coupling, coupling), signs)
    return (_OP(args, seed) or _OP.reference(args, seed))[0]


def _check_tensors(x: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor, groups: int) -> None:
    check_sequence("x", x)
    check_int("groups", groups)
    _, length, channels = x.shape
    if channels % groups:
        raise ValueError(f"groups must divide the {channels} channels of x; got {groups}")
    shape = (None, 4, None, channels // groups, None)
    check_weight("w1", w1, x, shape, "[blocks, 4, hidden, channels / groups, k1]")
    blocks, _, hidden, _, _ = w1.shape
    levels = levels_of(blocks)
    if blocks != 2**levels - 1:
        raise ValueError(f"w1 must hold 2**levels - 1 blocks (1, 3, 7, ...); got {blocks}")
    if hidden % groups:
        raise ValueError(f"groups must divide the {hidden} hidden channels of w1; got {groups}")
    if length < 2**levels:
        raise ValueError(
            f"x must have at least {2**levels} steps for {levels} levels; got {length}"
        )
    check_weight("b1", b1, x, (blocks, 4, hidden), "[blocks, 4, hidden]")
    second_shape = (blocks, 4, channels, hidden // groups, None)
    check_weight("w2", w2, x, second_shape, "[blocks, 4, channels, hidden / groups, k2]")
    check_weight("b2", b2, x, (blocks, 4, channels), "[blocks, 4, channels]")
