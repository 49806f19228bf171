"""SCACD's attention over the steps in plain PyTorch."""

import torch
from torch import Tensor

from tsfast.reference._precision import accumulates_in_float32

__all__ = ["step_attention"]


def attended(
    draws: Tensor, centre: Tensor, scales: Tensor, queries: Tensor, keys: Tensor, gain: Tensor
) -> Tensor:
    queries = torch.addcmul(queries, centre[..., -queries.shape[1] :], scales[0])
    keys = torch.addcmul(keys, centre, scales[1])
    return gain * ((queries.mT @ keys).softmax(-1) @ draws.mT).mT


@accumulates_in_float32
def step_attention(
    draws: Tensor, centre: Tensor, scales: Tensor, queries: Tensor, keys: Tensor, gain: Tensor
) -> Tensor:
    """See `tsfast.ops.step_attention`."""
    return draws[..., -queries.shape[1] :] + attended(draws, centre, scales, queries, keys, gain)
