from typing import NamedTuple

from tsfast.declarations import Activation, Output
from tsfast.declarations.lifting import Filter


class Level(NamedTuple):
    predict: Filter
    update: Filter


class Arguments(NamedTuple):
    """The activations are `[batch, channels, time]`, and so is the output."""

    approximation: Activation
    skips: Activation
    details: Activation
    levels: tuple[Level, ...]
    update_first: bool


class Outputs(NamedTuple):
    y: Output
