"""Switching an optimizer to PyTorch's fused form, group by group, where the update is the same."""

import functools
import logging
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import SGD, Adam, AdamW, Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from tsfast._runtime import adam
from tsfast._runtime.gate import Transparent
from tsfast._runtime.torch_private import GATHER_GROUP

_models: weakref.WeakSet[nn.Module] = weakref.WeakSet()
_met: weakref.WeakSet[Optimizer] = weakref.WeakSet()


def fuse(optimizer: Optimizer, model: nn.Module) -> list[str]:
    """Returns why each group that stays as it is does so."""
    if type(optimizer) not in (Adam, AdamW, SGD):
        name = type(optimizer).__name__
        return [f"the optimizer is not fused: it is a {name}, not Adam, AdamW or SGD"]
    sparse = {
        p for m in model.modules() if getattr(m, "sparse", None) is True for p in m.parameters()
    }
    reasons, switched = [], []
    for index, group in enumerate(optimizer.param_groups):
        if group.get("fused"):
            continue
        if reason := _obstacle(optimizer, group, sparse):
            reasons.append(f"the optimizer's group {index} is not fused: {reason}")
            continue
        group.update(fused=True, foreach=None)
        for parameter in group["params"]:
            state = optimizer.state.get(parameter, {})
            if "step" in state:
                state["step"] = torch.as_tensor(state["step"]).to(parameter.device, torch.float32)
        switched.append(index)
    if type(optimizer) is not SGD:
        vars(optimizer)[GATHER_GROUP] = functools.partial(_gather, weakref.ref(optimizer))
    if switched:
        optimizer.register_step_pre_hook(_FirstStep(switched))
    return reasons


def _gather(reference: Any, group: dict[str, Any], *lists: Any) -> Any:
    """PyTorch's step collects a group's tensors here. If ours has updated them, it gets none."""
    optimizer = reference()
    is_plain = getattr(optimizer, "found_inf", None) is None and group.get("fused")
    if is_plain and not torch.compiler.is_dynamo_compiling() and adam.updated(optimizer, [group]):
        return False
    return getattr(type(optimizer), GATHER_GROUP)(optimizer, group, *lists)


class _FirstStep(Transparent):
    """The model may be moved or converted until then."""

    def __init__(self, groups: list[int]) -> None:
        self.groups = groups

    def __call__(self, optimizer: Optimizer, *_: Any) -> None:
        while self.groups:
            _prepare(optimizer, optimizer.param_groups[self.groups.pop()])


def _prepare(optimizer: Optimizer, group: dict[str, Any]) -> None:
    if _obstacle(optimizer, group, set()):
        group["fused"] = None
    elif group.get("momentum"):
        # The fused SGD needs a buffer for all parameters or for none, and some may get their first
        # gradient later than others. Without dampening, zeros are as good as none.
        for parameter in group["params"]:
            if optimizer.state[parameter].get("momentum_buffer") is None:
                optimizer.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)


def watch(model: nn.Module) -> None:
    """Fuse the optimizers that a framework makes for this model, at their first step."""
    _install()
    _models.add(model)
    _met.clear()


def is_watched(model: Any) -> bool:
    return model in _models


def forget(model: nn.Module) -> None:
    _models.discard(model)


@functools.cache
def _install() -> None:
    register_optimizer_step_pre_hook(_AnyStep())


class _AnyStep(Transparent):
    def __call__(self, optimizer: Optimizer, *_: Any) -> None:
        if torch.compiler.is_dynamo_compiling() or optimizer in _met:
            return
        _met.add(optimizer)
        trained = {p for group in optimizer.param_groups for p in group["params"]}
        for model in [*_models]:
            if not trained.isdisjoint(model.parameters()):
                for reason in fuse(optimizer, model):
                    logging.getLogger("tsfast").info(f"tsfast.accelerate: {reason}")


def _obstacle(optimizer: Optimizer, group: dict[str, Any], sparse: set[nn.Parameter]) -> str:
    if group.get("differentiable"):
        return "it is differentiable"
    if any(isinstance(beta, Tensor) for beta in group.get("betas", ())):
        return "its betas are tensors"
    for parameter in group["params"]:
        state, grad = optimizer.state.get(parameter, {}), parameter.grad
        if type(parameter) not in (Tensor, nn.Parameter):
            return f"it has a {type(parameter).__name__}"
        if parameter.dtype not in (torch.float32, torch.float64):
            return f"the fused form would treat a {parameter.dtype} parameter differently"
        if not (parameter.is_cpu or parameter.is_cuda):
            return f"it has a parameter on {parameter.device}"
        tensors = [t for t in (parameter, grad, *state.values()) if isinstance(t, Tensor)]
        if parameter in sparse or any(t.layout != torch.strided for t in tensors):
            return "it has sparse gradients"
        if not all(t.is_contiguous() for t in tensors):
            return "it has a parameter that is not contiguous"
        if group.get("momentum") and group["dampening"] and state.get("momentum_buffer") is None:
            return "with dampening, each parameter must have had its first step"
    return ""
