"""A step of the user's own Adam or AdamW for a whole group, in one native call."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from tsfast import backends
from tsfast._runtime.signatures import recall, remember, signature


def settings(group: dict[str, Any], scale: float = 1.0) -> tuple[Any, ...] | None:
    """The kernel's options, or None if it does not serve this group."""
    numbers = group["lr"], *group["betas"], group["eps"], group["weight_decay"]
    if group["amsgrad"] or group["differentiable"] or group["capturable"]:
        return None
    sign = -1.0 if group["maximize"] else 1.0
    return *map(float, numbers), bool(group["decoupled_weight_decay"]), sign * scale


def updated(optimizer: Any, group: dict[str, Any]) -> bool:
    """False, with nothing changed, for a step that is PyTorch's to take, such as the first."""
    if backends.extension is None or backends.requested() not in ("auto", "cpu"):
        return False
    parameters, state = [p for p in group["params"] if p.grad is not None], optimizer.state
    if not parameters or not parameters[0].is_cpu or (options := settings(group)) is None:
        return False
    try:
        slots = [
            (p, p.grad, own["exp_avg"], own["exp_avg_sq"], own["step"])
            for p, own in zip(parameters, map(state.get, parameters), strict=True)
        ]
    except (KeyError, TypeError):
        return False
    key, _ = signature("adam", slots)
    if key is None or (recall(key) or remember(key, _verdict(slots))) is not True:
        return False
    kernel = backends.extension.builds[backends.instruction_set()]["adam"]
    kernel.forward((len(slots), slots, options), (), (), torch.get_num_threads())
    increment_version(parameters)
    return True


def _verdict(slots: Sequence[Sequence[Tensor]]) -> bool | str:
    for *tensors, step in slots:
        if not all(
            t.is_cpu and t.dtype == torch.float32 and t.is_contiguous() for t in (*tensors, step)
        ):
            return "unusual"
        if step.numel() != 1 or len({t.shape for t in tensors}) > 1:
            return "unusual"
    return True
