"""A multilayer perceptron in plain PyTorch."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from tsfast.declarations.mlp import Dense
from tsfast.reference._precision import accumulates_in_float32

__all__ = ["mlp"]


def activated(x: Tensor, activation: str) -> Tensor:
    return x if activation == "identity" else F.relu(x) if activation == "relu" else F.gelu(x)


@accumulates_in_float32
def mlp(x: Tensor, layers: Sequence[Dense]) -> Tensor:
    """See `tsfast.ops.mlp`."""
    for layer in layers:
        x = activated(F.linear(x, layer.weight, layer.bias), layer.activation)
    return x
