from typing import NamedTuple

from tsfast.declarations import Activation, Affine, Output
from tsfast.declarations.lifting import Filter


class Level(NamedTuple):
    predict: Filter
    update: Filter
    skip: Affine
    detail: Affine


class Arguments(NamedTuple):
    x: Activation
    levels: tuple[Level, ...]
    update_first: bool


class Outputs(NamedTuple):
    """Each is `[batch, channels, time]`."""

    approximation: Output
    skips: Output
    details: Output
