from typing import NamedTuple

from tsfast.declarations import Activation, Output, Seed


class Arguments(NamedTuple):
    x: Activation
    probability: float
    gelu: bool
    seed: Seed | None = None


class Outputs(NamedTuple):
    y: Output
