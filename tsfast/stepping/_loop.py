"""The ordinary step, which the fused ones stand in for, and fall back on."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Adam, AdamW, Optimizer
from torch.optim.adam import adam as functional_adam

from tsfast import backends
from tsfast._runtime import adam, optimizers, torch_private
from tsfast._runtime.gate import Transparent

LOSSES: dict[str, Any] = {"mse": F.mse_loss, "l1": F.l1_loss}


class Loop:
    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        loss: Callable[[Any, Any], Tensor],
        max_norm: float | None,
    ) -> None:
        self.model, self.optimizer, self.loss, self.max_norm = model, optimizer, loss, max_norm
        self._rates: dict[tuple[int, torch.device], tuple[Tensor, float]] = {}

    def __call__(self, x: Any, y: Any) -> Tensor:
        loss = self.gradients(x, y)
        self.update()
        return loss

    def parameters(self) -> list[Tensor]:
        return [parameter for group in self.optimizer.param_groups for parameter in group["params"]]

    def first_parameter(self) -> Tensor:
        first: Tensor = next(g["params"][0] for g in self.optimizer.param_groups if g["params"])
        return first

    def gradients(self, x: Any, y: Any) -> Tensor:
        parameters = self.parameters()
        for parameter in parameters:
            parameter.grad = None
        loss = self.loss(self.model(x), y)
        loss.backward()
        if self.max_norm is not None:
            nn.utils.clip_grad_norm_(parameters, self.max_norm)
        return loss.detach()

    def adam_settings(self) -> list[tuple[Any, ...]] | None:
        """Each group's, if the optimizer's `step` is Adam's and nothing else."""
        optimizer = self.optimizer
        if type(optimizer) not in (Adam, AdamW) or torch_private.has_own_step(optimizer):
            return None
        if not all(isinstance(hook, Transparent) for hook in torch_private.step_hooks(optimizer)):
            return None
        settings = [*map(adam.settings, optimizer.param_groups)]
        return None if None in settings else settings  # type: ignore[return-value]

    def update(self) -> None:
        settings = self.adam_settings()
        if self.is_on_device() and settings and self.ready_rates():
            self.update_on_device()
        elif not (settings and adam.updated(self.optimizer, self.optimizer.param_groups)):
            self.optimizer.step()
        torch_private.note_step(self.optimizer)

    def is_on_device(self) -> bool:
        return self.first_parameter().is_cuda or backends.requested() == "triton"

    def ready_rates(self) -> bool:
        """Puts each group's learning rate on its device. False if a group cannot be fused."""
        groups = self.optimizer.param_groups
        if not all(group.get("fused") for group in groups):
            optimizers.fuse(self.optimizer, self.model)
        if not all(group.get("fused") and group["params"] for group in groups):
            return False
        for index, group in enumerate(groups):
            place = index, group["params"][0].device
            rate, known = self._rates.get(place) or (torch.empty((), device=place[1]), None)
            if isinstance(group["lr"], Tensor):
                self._rates[place] = rate.copy_(group["lr"].reshape(())), float("nan")
            elif known != group["lr"]:
                self._rates[place] = rate.fill_(group["lr"]), group["lr"]
        return True

    @torch.no_grad()
    def update_on_device(self) -> None:
        """It reads nothing back, and no learning rate is frozen into it."""
        for index, group in enumerate(self.optimizer.param_groups):
            trained = [parameter for parameter in group["params"] if parameter.grad is not None]
            states = [self.optimizer.state[parameter] for parameter in trained]
            for parameter, state in zip(trained, states, strict=True):
                if not state:
                    state["step"] = parameter.new_zeros((), dtype=torch.float32)
                    state["exp_avg"], state["exp_avg_sq"] = map(torch.zeros_like, [parameter] * 2)
            functional_adam(
                trained,
                [parameter.grad for parameter in trained],
                [state["exp_avg"] for state in states],
                [state["exp_avg_sq"] for state in states],
                [],
                [state["step"] for state in states],
                **{name: group[name] for name in _OPTIONS},
                beta1=group["betas"][0],
                beta2=group["betas"][1],
                lr=self._rates[index, group["params"][0].device][0],
            )


_OPTIONS = ("fused", "decoupled_weight_decay", "amsgrad", "weight_decay", "eps", "maximize")
