"""PyTorch's fused Adam kernel, without `torch.optim`, whose bookkeeping outlasts a small step."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tsfast._runtime.torch_private import fused_adam


class Adam:
    def __init__(self, module: nn.Module) -> None:
        self.named = {name: p for name, p in module.named_parameters() if p.requires_grad}
        self.parameters: list[Tensor] = list(self.named.values())
        self.means = [torch.zeros_like(p) for p in self.parameters]
        self.squares = [torch.zeros_like(p) for p in self.parameters]
        self.steps = torch.zeros((), device=self.parameters[0].device)

    def step(self, lr: float) -> None:
        """Apply the gradients, which every parameter must have, and clear them."""
        grads: list[Any] = [parameter.grad for parameter in self.parameters]
        self.steps += 1
        with torch.no_grad():
            fused_adam(
                *(self.parameters, grads, self.means, self.squares, [], [self.steps] * len(grads)),
                lr=lr,
                beta1=0.9,
                beta2=0.999,
                weight_decay=0.0,
                eps=1e-8,
                amsgrad=False,
                maximize=False,
            )
        for parameter in self.parameters:
            parameter.grad = None

    def state_dict(self) -> dict[str, Tensor]:
        state = {"steps": self.steps}
        for name, mean, square in zip(self.named, self.means, self.squares, strict=True):
            state[f"mean.{name}"], state[f"square.{name}"] = mean, square
        return state

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        for name, tensor in self.state_dict().items():
            tensor.copy_(state[name])
