from typing import NamedTuple

from tsfast.declarations import Activation, Output


class Arguments(NamedTuple):
    """A step of a replay: `y = a @ b`."""

    a: Activation  # [batch, rows, depth]
    b: Activation  # [batch, depth, columns]


class Outputs(NamedTuple):
    y: Output
