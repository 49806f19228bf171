from typing import NamedTuple

from tsfast.declarations import Activation, Output, Weight


class Arguments(NamedTuple):
    """In a training step: `scale` times the sum of the errors' squares or sizes.

    With several draws, it is the sum of their CRPS.
    """

    forecast: Activation  # [batch, draws, steps, channels]
    target: Weight
    is_squared: bool
    scale: float


class Outputs(NamedTuple):
    value: Output
    gradient: Output  # Of the forecast.
