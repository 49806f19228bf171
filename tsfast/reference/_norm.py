"""A layer norm that every transform can take."""

import torch.nn.functional as F
from torch import Tensor

from tsfast._runtime.tracing import is_compiling, may_be_transformed


def layer_norm(x: Tensor, weight: Tensor, bias: Tensor | None, eps: float = 1e-5) -> Tensor:
    # torch.compile fails on the tangent of a layer norm that has weights.
    if is_compiling() and may_be_transformed():
        scaled = F.layer_norm(x, weight.shape, eps=eps) * weight
        return scaled if bias is None else scaled + bias
    return F.layer_norm(x, weight.shape, weight, bias, eps)
