"""The seed of a fused kernel's dropout mask."""

import torch
from torch import Tensor

from tsfast.ops._checks import check_int, check_number

_SEEDS = 2**63 - 1


def check_dropout(probability: float, seed: int | None) -> None:
    check_number("dropout", probability, 0, 1)
    if seed is not None:
        check_int("seed", seed, least=0, most=_SEEDS)


def seed_tensor(seed: int | None, like: Tensor) -> Tensor:
    """A tensor on the device, so that no GPU waits for the host and a CUDA graph draws anew."""
    if seed is None:
        return torch.randint(_SEEDS, (1,), device=like.device)
    return torch.full((1,), seed, dtype=torch.int64, device=like.device)
