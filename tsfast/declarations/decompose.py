from typing import NamedTuple

from tsfast.declarations import Activation, Integers, Mask, Output


class Arguments(NamedTuple):
    x: Activation
    mask: Mask | None
    windows: Integers | None  # One for each sample.
    window: int  # Used where `windows` is absent.


class Outputs(NamedTuple):
    seasonal: Output
    trend: Output
