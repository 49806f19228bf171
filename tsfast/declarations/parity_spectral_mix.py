from typing import NamedTuple

from tsfast.declarations import Activation, Output, Weight


class Arguments(NamedTuple):
    x: Activation  # Of even length.
    weight: Weight  # [3, heads, in, out, M, 2]
    bias: Weight  # [3, heads, out, M, 2]


class Outputs(NamedTuple):
    y: Output
