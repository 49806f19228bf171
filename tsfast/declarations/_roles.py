"""The kinds of tensor that a kernel takes."""

from typing import TYPE_CHECKING, Annotated, TypeAlias

if TYPE_CHECKING:
    from torch import Tensor

# Any strides. The CPU kernels get float32, and the Triton kernels half precision too.
Activation: TypeAlias = Annotated["Tensor", "activation"]
# Kernels get it contiguous, in float32.
Weight: TypeAlias = Annotated["Tensor", "weight"]
# Kernels get a bool tensor as ones and zeros in float32, with any strides.
Mask: TypeAlias = Annotated["Tensor", "mask"]
# Kernels get it contiguous, in int64.
Integers: TypeAlias = Annotated["Tensor", "integers"]
# One int64 for the dropout mask. An op leaves it None, and it is filled in if anything is dropped.
Seed: TypeAlias = Annotated["Tensor", "seed"]
# Contiguous. In the backward pass it is the incoming gradient: with any strides, or absent if zero.
Output: TypeAlias = Annotated["Tensor", "output"]
