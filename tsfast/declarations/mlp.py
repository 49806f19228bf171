from typing import NamedTuple

from tsfast.declarations import Activation, Nonlinearity, Output, Weight


class Dense(NamedTuple):
    """A linear layer, and then `"identity"`, `"relu"` or the exact `"gelu"`."""

    weight: Weight  # [outputs, inputs]
    bias: Weight | None = None  # [outputs]
    activation: Nonlinearity = "identity"


class Arguments(NamedTuple):
    x: Activation
    layers: tuple[Dense, ...]


class Outputs(NamedTuple):
    y: Output
