"""Modules that own parameters and call the fused ops. All take `[batch, time, channels]`."""

from tsfast.nn.decomposition import AdaptiveDecomposition, Decomposition
from tsfast.nn.fpca import FPCA
from tsfast.nn.instance_norm import InstanceNorm
from tsfast.nn.lifting import Lifting, WaveletTransform
from tsfast.nn.linear import GroupedLinear
from tsfast.nn.msdc import MSDC
from tsfast.nn.s3 import S3
from tsfast.nn.sci_tree import SCITree
from tsfast.nn.trend_block import TrendBlock

__all__ = [
    "FPCA",
    "MSDC",
    "S3",
    "AdaptiveDecomposition",
    "Decomposition",
    "GroupedLinear",
    "InstanceNorm",
    "Lifting",
    "SCITree",
    "TrendBlock",
    "WaveletTransform",
]
