"""A layer norm that every transform can take."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference._tracing import is_compiling, may_be_transformed


def layer_norm(x: Tensor, weight: Tensor, bias: Tensor, eps: float = 1e-5) -> Tensor:
    # torch.compile fails on the tangent of a layer norm that has weights.
    if is_compiling() and may_be_transformed():
        return F.layer_norm(x, weight.shape, eps=eps) * weight + bias
    return F.layer_norm(x, weight.shape, weight, bias, eps)
