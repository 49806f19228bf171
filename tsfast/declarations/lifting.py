from typing import Literal, NamedTuple

from tsfast.declarations import Activation, Output, Weight

Kind = Literal["identity", "tanh", "gelu", "normalised", "two-layer"]


class Filter(NamedTuple):
    kind: Kind
    weight: Weight  # [maps, 1, taps]
    bias: Weight | None
    second_weight: Weight | None = None  # The norm's, or the second layer's.
    second_bias: Weight | None = None


class Arguments(NamedTuple):
    x: Activation  # The whole series, or the approximation if there is a detail.
    detail: Activation | None
    merges: bool
    update_first: bool
    predict: Filter
    update: Filter


class Outputs(NamedTuple):
    x: Output  # Likewise.
    detail: Output | None
