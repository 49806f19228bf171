from typing import NamedTuple

from tsfast.declarations import Output, Weight


class Arguments(NamedTuple):
    """An operator. Backward takes the result in place of x, and a contiguous gradient."""

    x: Weight  # [rows, width]


class Outputs(NamedTuple):
    y: Output
