from typing import NamedTuple

from tsfast.declarations import Output, Weight


class Slot(NamedTuple):
    """All but the gradient are updated in place."""

    parameter: Weight
    gradient: Weight
    mean: Weight
    square: Weight
    step: Weight


class Arguments(NamedTuple):
    """A step of Adam for one group of parameters."""

    slots: tuple[Slot, ...]
    rate: float
    first_beta: float
    second_beta: float
    eps: float
    decay: float
    is_decoupled: bool  # The decay, as in AdamW.
    scale: float  # Of the gradients. It is negative to maximise.


class Outputs(NamedTuple):
    unused: Output | None = None
