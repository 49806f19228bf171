from typing import NamedTuple

from tsfast.declarations import Activation, Output


class Arguments(NamedTuple):
    """A step of a replay: `out (+)= scale * a * b`. It is its own backward pass.

    All have the same four axes, and `out` has strides too. The last of them is 1 or 0, and along
    any axis of stride 0 the products are summed.
    """

    a: Activation | None  # An absent factor is 1.
    b: Activation | None
    scale: float
    adds: bool


class Outputs(NamedTuple):
    out: Output
