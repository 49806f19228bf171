"""Comparing a module's own code with its adapter, on a copy that has random weights."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import backends
from tsfast.interop._adapter import Adapter, require

_TOLERANCES = {torch.float64: 1e-6, torch.float32: 1e-3}


def probe(module: nn.Module, adapter: Adapter) -> None:
    """Raise `Mismatch` unless outputs and gradients agree, in training and in eval mode."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.device("cpu"),
        torch.random.fork_rng([]),
        backends.use_backend("auto"),
    ):
        torch.default_generator.manual_seed(0)
        twin = _twin(module, adapter.probe_dtype)
        inputs = [3 * torch.randn(s, dtype=adapter.probe_dtype) for s in adapter.probe_shapes(twin)]
        for training in (False, True):
            for part in twin.modules():
                part.training = training and not isinstance(part, nn.Dropout)
            theirs = _results(twin, inputs, twin)
            ours = _results(twin, inputs, lambda *copies: adapter.run(twin, *copies))
            require(
                len(ours) == len(theirs) and all(map(_agree, ours, theirs)),
                "it does not compute what the fused op does",
            )


def _twin(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    """The real weights could hide a difference: they may be zero, or saturate an activation."""
    stand_ins: dict[int, Any] = {}
    for parameter in module.parameters():
        fan_in = parameter[0].numel() if parameter.dim() else 1
        stand_ins[id(parameter)] = nn.Parameter(torch.randn(parameter.shape) / (2 * fan_in**0.5))
    return copy.deepcopy(module, stand_ins).to("cpu", dtype)


def _results(twin: nn.Module, inputs: list[Tensor], function: Callable[..., Any]) -> list[Tensor]:
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    result = function(*leaves)
    outputs = list(result) if isinstance(result, tuple) else [result]
    generator = torch.Generator().manual_seed(1)
    incoming = [torch.randn(y.shape, generator=generator, dtype=y.dtype) for y in outputs]
    wanted = [*leaves, *twin.parameters()]
    grads = torch.autograd.grad(outputs, wanted, incoming, materialize_grads=True)
    # Together, as one of them alone may be nothing but rounding noise.
    return [*outputs, torch.cat([grad.flatten() for grad in grads])]


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    bound = _TOLERANCES[theirs.dtype] * theirs.norm()
    return ours.shape == theirs.shape and bool((ours - theirs).norm() <= bound)
