from typing import NamedTuple

from tsfast.declarations import Activation, Output


class Arguments(NamedTuple):
    """A step of `parity_spectral_mix` on the CPU.

    Its backward pass is the opposite transform. That is the adjoint up to a scale, which
    `spectral_product` takes care of.
    """

    source: Activation  # [batch, N, channels], or if `inverse` the spectra, [batch, channels, 2M].
    inverse: bool


class Outputs(NamedTuple):
    target: Output  # The other of the two.
