"""What the blocks' declarations share."""

from typing import Literal, NamedTuple

from tsfast.declarations._roles import Weight

Nonlinearity = Literal["identity", "relu", "gelu"]
# Which of the strongest frequencies gives the period. "mean" averages the periods of all three.
Frequency = Literal["first", "second", "third", "mean"]


class Affine(NamedTuple):
    """The parameters of a layer, as PyTorch's module for that layer holds them."""

    weight: Weight
    bias: Weight | None = None
