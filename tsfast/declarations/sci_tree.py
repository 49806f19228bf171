from typing import Literal, NamedTuple

from tsfast.declarations import Activation, Output, Seed, Weight

Coupling = Literal["affine", "additive", "none"]


class Arguments(NamedTuple):
    x: Activation
    w1: Weight  # [blocks, 4, hidden, channels / groups, k1]
    b1: Weight
    w2: Weight  # [blocks, 4, channels, hidden / groups, k2]
    b2: Weight
    seed: Seed | None
    groups: int
    dropout: float
    coupling: Coupling
    signs: tuple[int, ...]  # Of the even and of the odd half's shift.


class Outputs(NamedTuple):
    y: Output
