from typing import NamedTuple

from tsfast.declarations import Activation, Output, Weight


class Arguments(NamedTuple):
    """An operator, or a step of a replay: `y = a @ b + bias`, where y has a last stride of 1.

    All three have the same rank, up to 4. Backward gives the bias no gradient.
    """

    a: Activation  # [..., rows, depth]
    b: Activation  # [..., depth, columns]
    bias: Weight | None  # [columns]


class Outputs(NamedTuple):
    y: Output
