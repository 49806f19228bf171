from typing import NamedTuple

from tsfast.declarations import Activation, Output, Weight


class Arguments(NamedTuple):
    x: Activation
    scores: Weight  # All layers', in a row.
    stitch: Weight  # Three for each layer.
    temperature: float
    segments: tuple[int, ...]  # Each layer's number of them.


class Outputs(NamedTuple):
    y: Output
