from typing import NamedTuple

from tsfast.declarations import Activation, Affine, Frequency, Output, Seed, Weight


class Convolution(NamedTuple):
    """The arguments of `time_convolution`."""

    weight: Weight  # [maps, channels, taps]
    bias: Weight | None = None
    dilation: int = 1


class SeasonalWeights(NamedTuple):
    """The parameters of SCA-Net's seasonal block and of its trend block."""

    before: Affine
    mix: Affine  # Of `parity_spectral_mix`.
    after: Affine
    convolutions: tuple[Convolution, ...]
    first_trend: Affine  # A map over time.
    second_trend: Affine
    projection: Convolution


class Arguments(NamedTuple):
    x: Activation
    weights: SeasonalWeights
    frequency: Frequency
    window: int  # In place of the periods, unless it is 0.
    dropout: float
    seed: Seed | None = None


class Outputs(NamedTuple):
    seasonal: Output
    trend: Output
