"""Whether a call is running on real data."""

import torch
from torch import Tensor


def may_read_back(tensor: Tensor) -> bool:
    """Whether Python can branch on a tensor's values here."""
    return not (
        torch.compiler.is_compiling()
        or type(tensor) not in (Tensor, torch.nn.Parameter)
        or tensor.is_meta
        or torch._C._are_functorch_transforms_active()
        or (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    )
