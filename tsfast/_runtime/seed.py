"""The rate and the seed of a fused kernel's dropout mask."""

import torch
from torch import Tensor

from tsfast._runtime.checks import check_int, check_number

SEEDS = 2**63 - 1


def check_seed(seed: int | None) -> None:
    """A seed is no part of a signature, since it may differ on every call."""
    if seed is not None:
        check_int("seed", seed, least=0, most=SEEDS)


def rate_in_effect(probability: float, training: bool, name: str = "dropout") -> float:
    """Zero outside training. The op's own check then never sees the rate, so this checks it."""
    if training:
        return probability
    check_number(name, probability, 0, 1)
    return 0.0


def seed_tensor(seed: int | Tensor | None, like: Tensor) -> Tensor:
    """A tensor on the device, so that no GPU waits for the host and a CUDA graph draws anew."""
    if seed is None:
        return torch.randint(SEEDS, (1,), device=like.device)
    if isinstance(seed, Tensor):
        return seed
    return torch.full((1,), seed, dtype=torch.int64, device=like.device)
