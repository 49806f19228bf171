"""Tensors in half precision, which the kernels and the references compute with in float32."""

from typing import Any

import torch
from torch import Tensor

HALF_DTYPES = (torch.bfloat16, torch.float16)


def widened(value: Any) -> Any:
    if isinstance(value, Tensor) and value.dtype in HALF_DTYPES:
        return value.float()
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*[widened(item) for item in value])
    if type(value) in (tuple, list):
        return [widened(item) for item in value]
    return value
