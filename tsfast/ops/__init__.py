"""The fused autograd ops. Each has a twin with the same signature in `tsfast.reference`."""

from tsfast.ops import _self_check as _self_check
from tsfast.ops.cholesky_sample import cholesky_sample, covariance_sample
from tsfast.ops.decompose import decompose
from tsfast.ops.dropout import dropout
from tsfast.ops.instance_norm import instance_norm
from tsfast.ops.lifting import lifting_merge, lifting_split
from tsfast.ops.parity_spectral_mix import parity_spectral_mix
from tsfast.ops.sci_tree import sci_tree
from tsfast.ops.segment_shuffle import segment_shuffle
from tsfast.ops.time_convolution import time_convolution
from tsfast.reference.lifting import NormalisedFilter, PlainFilter, TwoLayerFilter

__all__ = [
    "NormalisedFilter",
    "PlainFilter",
    "TwoLayerFilter",
    "cholesky_sample",
    "covariance_sample",
    "decompose",
    "dropout",
    "instance_norm",
    "lifting_merge",
    "lifting_split",
    "parity_spectral_mix",
    "sci_tree",
    "segment_shuffle",
    "time_convolution",
]
