"""Initial values of parameters."""

import torch
from torch import nn


def uniform(*shape: int, fan_in: int) -> nn.Parameter:
    """What `nn.Linear` and `nn.Conv1d` start from."""
    return nn.Parameter(torch.empty(shape).uniform_(-(fan_in**-0.5), fan_in**-0.5))
