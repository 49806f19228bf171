"""Every op in plain PyTorch. These define the right answer, on any device and in any dtype."""

from typing import TYPE_CHECKING

from tsfast._runtime.discovery import export_modules

if TYPE_CHECKING:  # Type checkers cannot run the search. Nothing else depends on this list.
    from tsfast.reference.adaptive_decompose import *
    from tsfast.reference.cholesky_sample import *
    from tsfast.reference.decompose import *
    from tsfast.reference.dropout import *
    from tsfast.reference.encoder_layer import *
    from tsfast.reference.instance_norm import *
    from tsfast.reference.lifting import *
    from tsfast.reference.mlp import *
    from tsfast.reference.parity_spectral_mix import *
    from tsfast.reference.sci_tree import *
    from tsfast.reference.seasonal_block import *
    from tsfast.reference.segment_shuffle import *
    from tsfast.reference.step_attention import *
    from tsfast.reference.time_convolution import *
    from tsfast.reference.time_linear import *
    from tsfast.reference.wavelets import *
else:
    __all__ = export_modules(__name__)
