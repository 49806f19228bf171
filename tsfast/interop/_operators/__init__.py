"""PyTorch's functions that have a faster CPU kernel, for the code in other people's models.

A rule takes its function's arguments. It returns a result with PyTorch's strides, or None for a
call that PyTorch does better or that it should refuse. No rule times anything, so results repeat.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast.interop._operators import attention, convolution, pointwise, products

Rule = Callable[..., Tensor | None]

# Each kind's rule, the functions that it serves, and the layers that call those.
_KINDS: list[tuple[str, Rule, list[Any], list[type]]] = [
    ("linear", products.linear, [F.linear], [nn.Linear]),
    ("product", products.matmul, [torch.matmul, Tensor.matmul, Tensor.__matmul__], []),
    ("product", products.bmm, [torch.bmm, Tensor.bmm], []),
    ("product", products.einsum, [torch.einsum], []),
    ("convolution", convolution.conv1d, [F.conv1d], [nn.Conv1d]),
    ("dropout", pointwise.dropout, [F.dropout], [nn.Dropout]),
    ("GELU", pointwise.gelu, [F.gelu], [nn.GELU]),
    ("softmax", pointwise.softmax, [F.softmax, torch.softmax, Tensor.softmax], [nn.Softmax]),
    ("attention", attention.attention, [F.scaled_dot_product_attention], [nn.MultiheadAttention]),
]
RULES = {function: (kind, rule) for kind, rule, functions, _ in _KINDS for function in functions}
LAYERS = {layer: kind for kind, _, _, layers in _KINDS for layer in layers}
