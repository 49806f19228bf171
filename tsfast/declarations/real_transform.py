from typing import NamedTuple

from tsfast.declarations import Activation, Output, Weight


class Arguments(NamedTuple):
    """A step of `parity_spectral_mix` on the CPU. It has no backward pass."""

    source: Activation  # [batch, N, channels], or if `inverse` the spectra, [batch, channels, 2M].
    basis: Weight  # [cosines or sines, M, M]
    inverse: bool


class Outputs(NamedTuple):
    target: Output  # The other of the two.
