from typing import NamedTuple

from tsfast.declarations import Activation, Output, Weight


class Arguments(NamedTuple):
    draws: Activation  # [series, draws, steps]
    centre: Activation  # [series, 1, steps]
    scales: Weight  # [2, width, 1]
    queries: Weight  # [width, outputs]
    keys: Weight  # [width, steps]
    gain: Weight


class Outputs(NamedTuple):
    y: Output
