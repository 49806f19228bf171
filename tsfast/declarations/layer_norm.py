from typing import NamedTuple

from tsfast.declarations import Activation, Output, Weight


class Arguments(NamedTuple):
    """A step of a replay."""

    x: Activation  # [batch, steps, width]
    weight: Weight
    bias: Weight | None
    eps: float


class Outputs(NamedTuple):
    y: Output
