from typing import NamedTuple

from tsfast.declarations import Activation, Frequency, Output


class Arguments(NamedTuple):
    x: Activation
    frequency: Frequency
    per_channel: bool


class Outputs(NamedTuple):
    seasonal: Output
    trend: Output
