from typing import NamedTuple

from tsfast.declarations import Activation, Mask, Output


class Arguments(NamedTuple):
    x: Activation
    mask: Mask | None
    eps: float


class Outputs(NamedTuple):
    normalised: Output
    mean: Output
    std: Output
