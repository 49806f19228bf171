from typing import NamedTuple

from tsfast.declarations import Activation, Output, Weight


class Arguments(NamedTuple):
    """An operator, or a step of a replay: `y = a @ b + bias`, where y has a last stride of 1.

    All three have the same rank. If that is 4 and y's second axis has size 1, it is summed over.
    Backward serves products without that sum or a bias.
    """

    a: Activation  # [..., rows, depth]
    b: Activation  # [..., depth, columns]
    bias: Weight | None  # [columns]


class Outputs(NamedTuple):
    y: Output
