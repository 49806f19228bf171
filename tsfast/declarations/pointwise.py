from typing import Literal, NamedTuple

from tsfast.declarations import Output, Weight


class Arguments(NamedTuple):
    """A step of a replay."""

    x: Weight
    function: Literal["reciprocal", "softplus", "sqrt"]


class Outputs(NamedTuple):
    y: Output
