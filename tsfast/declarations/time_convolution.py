from typing import NamedTuple

from tsfast.declarations import Activation, Output, Weight


class Arguments(NamedTuple):
    x: Activation
    weight: Weight  # [maps, channels, taps]
    bias: Weight | None  # [maps]
    dilation: int


class Outputs(NamedTuple):
    y: Output
