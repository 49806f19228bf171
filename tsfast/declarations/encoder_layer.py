from typing import NamedTuple

from tsfast.declarations import Activation, Affine, Nonlinearity, Output, Seed


class EncoderWeights(NamedTuple):
    """The parameters of a Transformer layer."""

    # Their outputs, in a row, are the queries, the keys and the values: one layer, or three.
    projections: tuple[Affine, ...]
    output: Affine
    first_norm: Affine
    widen: Affine
    narrow: Affine
    second_norm: Affine


class Arguments(NamedTuple):
    x: Activation
    weights: EncoderWeights
    heads: int
    activation: Nonlinearity
    scale: float  # Of the logits.
    causal: bool
    eps: float
    dropout: float
    attention_dropout: float
    seed: Seed | None = None
    norm_first: bool = False
    spares_hidden: bool = False  # From the dropout.
    shows_weights: bool = False


class Outputs(NamedTuple):
    y: Output
    weights: Output | None = None  # [batch, heads, queries, keys], after their dropout.
