"""Every op in plain PyTorch. These define the right answer, on any device and in any dtype."""

from tsfast.reference.cholesky_sample import cholesky_sample, covariance_sample
from tsfast.reference.decompose import decompose
from tsfast.reference.dropout import dropout
from tsfast.reference.instance_norm import instance_norm
from tsfast.reference.lifting import lifting_merge, lifting_split
from tsfast.reference.parity_spectral_mix import parity_spectral_mix
from tsfast.reference.sci_tree import sci_tree
from tsfast.reference.segment_shuffle import segment_shuffle
from tsfast.reference.time_convolution import time_convolution

__all__ = [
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
