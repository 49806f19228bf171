from typing import NamedTuple

from tsfast.declarations import Activation, Integers, Output, Weight


class Arguments(NamedTuple):
    x: Activation
    skip: Activation | None  # Added to x.
    addend: Activation | None  # Added to the product.
    scale: Activation | None  # [batch, 1, channels]
    shift: Activation | None
    weight: Weight  # [outputs, inputs], after an axis of clusters if there is an assignment.
    bias: Weight | None
    assignment: Integers | None  # Each channel's cluster.


class Outputs(NamedTuple):
    y: Output
