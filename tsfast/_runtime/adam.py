"""A step of the user's own Adam or AdamW for a whole group, in one native call."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from tsfast import backends
from tsfast._runtime.signatures import recall, remember, signature


def settings(group: dict[str, Any]) -> tuple[Any, ...] | None:
    """The kernel's options, or None if it does not serve this group."""
    rate = group["lr"]
    rate = (
        math.nan if isinstance(rate, Tensor) and not rate.is_cpu else rate
    )  # It is not read back.
    numbers = rate, *group["betas"], group["eps"], group["weight_decay"]
    if group["amsgrad"] or group["differentiable"] or isinstance(group["betas"][0], Tensor):
        return None
    sign = -1.0 if group["maximize"] else 1.0
    return *map(float, numbers), bool(group["decoupled_weight_decay"]), sign


def updated(optimizer: Any, groups: Sequence[dict[str, Any]]) -> bool:
    """False, with nothing changed, for a step that is PyTorch's to take, such as the first."""
    if backends.extension is None or backends.requested() not in ("auto", "cpu"):
        return False
    calls = [_arguments(optimizer.state, group) for group in groups]
    if None in calls:
        return False
    kernel = backends.extension.builds[backends.instruction_set()]["adam"]
    for parameters, *arguments in filter(None, calls):
        kernel.forward(arguments, (), (), torch.get_num_threads())
        increment_version(parameters)
    return True


def _arguments(state: Any, group: dict[str, Any]) -> tuple[Any, ...] | None:
    """The parameters that have a gradient, and then the kernel's arguments."""
    parameters = [p for p in group["params"] if p.grad is not None]
    if (parameters and not parameters[0].is_cpu) or (options := settings(group)) is None:
        return None
    try:
        slots = [
            (p, p.grad, own["exp_avg"], own["exp_avg_sq"], own["step"])
            for p, own in zip(parameters, map(state.get, parameters), strict=True)
        ]
    except (KeyError, TypeError):
        return None
    key, _ = signature("adam", slots)
    if key is None or (recall(key) or remember(key, _verdict(slots))) is not True:
        return None
    return parameters, len(slots), slots, options


def _verdict(slots: Sequence[Sequence[Tensor]]) -> bool | str:
    for *tensors, step in slots:
        if not all(
            t.is_cpu and t.dtype == torch.float32 and t.is_contiguous() for t in (*tensors, step)
        ):
            return "unusual"
        if step.numel() != 1 or len({t.shape for t in tensors}) > 1:
            return "unusual"
    return True
