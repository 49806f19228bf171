from typing import NamedTuple

from tsfast.declarations import Output, Weight


class Arguments(NamedTuple):
    """The part of `parity_spectral_mix` that lies between the transforms."""

    spectra: Weight  # [batch, 2, channels, 2M], of the even and the odd steps.
    weight: Weight
    bias: Weight
    steps: int  # The length of the transform.


class Outputs(NamedTuple):
    mixed: Output
