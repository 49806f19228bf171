from typing import NamedTuple

from tsfast.declarations import Activation, Output


class Arguments(NamedTuple):
    """An operator's copy, to a result with any strides."""

    x: Activation  # [batch, rows, columns]


class Outputs(NamedTuple):
    y: Output
