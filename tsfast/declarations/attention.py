from typing import NamedTuple

from tsfast.declarations import Activation, Output, Seed


class Arguments(NamedTuple):
    """An operator. Every tensor has a last stride of 1, and all three gradients are written."""

    query: Activation  # These three are [batch, heads, tokens, width].
    key: Activation
    value: Activation
    mask: Activation | None  # [batch, heads, keys, queries], added to the logits.
    scale: float
    causal: bool
    dropout: float
    seed: Seed | None


class Outputs(NamedTuple):
    y: Output
