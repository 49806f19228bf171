"""The fused autograd ops. Each has a twin with the same signature in `tsfast.reference`."""

from typing import TYPE_CHECKING

from tsfast._runtime.discovery import export_modules

if TYPE_CHECKING:  # Type checkers cannot run the search. Nothing else depends on this list.
    from tsfast.ops.adaptive_decompose import *
    from tsfast.ops.cholesky_sample import *
    from tsfast.ops.decompose import *
    from tsfast.ops.dropout import *
    from tsfast.ops.encoder_layer import *
    from tsfast.ops.instance_norm import *
    from tsfast.ops.lifting import *
    from tsfast.ops.mlp import *
    from tsfast.ops.parity_spectral_mix import *
    from tsfast.ops.sci_tree import *
    from tsfast.ops.seasonal_block import *
    from tsfast.ops.segment_shuffle import *
    from tsfast.ops.step_attention import *
    from tsfast.ops.time_convolution import *
    from tsfast.ops.time_linear import *
    from tsfast.ops.wavelets import *
else:
    __all__ = export_modules(__name__)
