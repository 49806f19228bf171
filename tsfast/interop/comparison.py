"""Whether `accelerate` is right, and faster, on one model."""

import contextlib
import math
import random
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tsfast._runtime.optimizers import fuse
from tsfast._runtime.torch_private import tree_leaves, tree_map_only
from tsfast.interop import _holders, _scopes
from tsfast.interop._probe import copied
from tsfast.interop.swapping import Swap, swap_all

Call = tuple[tuple[Any, ...], dict[str, Any]]

_SECONDS, _LEAST_ROUNDS = 1.0, 3


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `tsfast.compare` found. It prints as a table.

    An error is the largest difference over the largest value of the plain model: for each output,
    and for all gradients together. The seconds are the median of a training step.
    """

    swaps: list[Swap]
    output_error: float
    gradient_error: float
    plain_seconds: float
    accelerated_seconds: float
    operators: str = ""  # What they cover, and what one training step gave them.

    @property
    def speedup(self) -> float:
        return self.plain_seconds / self.accelerated_seconds

    def __repr__(self) -> str:
        rows = {
            "largest error of outputs": f"{self.output_error:.1e}",
            "largest error of gradients": f"{self.gradient_error:.1e}",
            "training step, plain": f"{1e3 * self.plain_seconds:.2f} ms",
            "training step, accelerated": f"{1e3 * self.accelerated_seconds:.2f} ms",
            "speed-up": f"{self.speedup:.1f}x",
        }
        swaps = [str(swap) for swap in self.swaps] or ["no module is of a kind that tsfast knows"]
        return "\n".join(
            [
                *swaps,
                *self.operators.splitlines(),
                "",
                *(f"{name:<28}{value:>11}" for name, value in rows.items()),
            ]
        )


def compare(model: nn.Module, inputs: Any) -> Comparison:
    """Try `accelerate` on a copy of `model`. Neither the model nor the random state changes.

    The errors are taken in eval mode, since the two draw other dropout masks. A step is the forward
    and the backward pass in training mode, and Adam: as PyTorch sets it up for the plain copy, and
    as `accelerate(model, optimizer=...)` leaves it for the other.

    Args:
        inputs: A tensor, a tuple or list of the model's arguments, or a dict of its keywords. A
            model whose one argument is a dict takes `(batch,)`.
    """
    if not isinstance(model, nn.Module):
        held = (
            " and ".join(f".{path}" for path in _holders.networks_of(model))
            or ".model, once it is fitted"
        )
        name = type(model).__name__
        advice = f"which holds its network in {held}: pass that"
        raise TypeError(f"model must be a torch.nn.Module; got {name}, {advice}")
    if isinstance(inputs, Mapping):
        call: Call = (), dict(inputs)
    else:
        call = tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,), {}
    tensors = [*model.parameters(), *_floats(call)]
    devices = {tensor.device for tensor in tensors if tensor.device.type not in ("cpu", "meta")}
    with torch.inference_mode(False), torch.enable_grad(), _own_random_state(devices):
        plain, fast = copied(model), copied(model)
        swaps = [swap for swap, _ in swap_all(fast)]
        (outputs, grads), (fast_outputs, fast_grads) = (
            _results(twin, call, devices) for twin in (plain, fast)
        )
        pairs = zip(fast_outputs, outputs, strict=True)
        errors = _largest([_error([a], [b]) for a, b in pairs]), _error(fast_grads, grads)
        steps = [_step(plain, call, fused=False), _step(fast, call, fused=True)]
        seconds = _medians(steps, devices)
        _scopes.count_anew(fast)
        steps[1]()
        return Comparison(
            swaps, *errors, seconds[0], seconds[1], _scopes.coverage(fast, bool(swaps))
        )


@contextlib.contextmanager
def _own_random_state(devices: set[torch.device]) -> Iterator[None]:
    python, numpy = random.getstate(), np.random.get_state()
    kind = next((device.type for device in devices), "cuda")
    try:
        with torch.random.fork_rng(list(devices), device_type=kind):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


@contextlib.contextmanager
def _without_cudnn() -> Iterator[None]:
    """PyTorch's own `flags` raises once a precision has been set for one kind of operator."""
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before


def _floats(values: Any) -> list[Tensor]:
    leaves = tree_leaves(values)
    return [x for x in leaves if isinstance(x, Tensor) and x.is_floating_point() and x.numel()]


def _outputs(model: nn.Module, call: Call) -> list[Tensor]:
    args, named = tree_map_only(Tensor, Tensor.clone, call)  # The model may edit them.
    result = model(*args, **named)
    outputs = _floats(result) or _floats(getattr(result, "__dict__", None))
    if not outputs:
        raise ValueError(f"the model must return a float tensor; got {type(result).__name__}")
    return outputs


def _results(
    model: nn.Module, call: Call, devices: set[torch.device]
) -> tuple[list[Tensor], list[Tensor]]:
    """The outputs, and the gradients of a random mix of them."""
    call = tree_map_only(Tensor, lambda x: x.detach().clone().requires_grad_(x.requires_grad), call)
    if not any(p.requires_grad for p in model.parameters()):
        for x in _floats(call):
            x.requires_grad_()
    # cuDNN's recurrent layers have no backward pass in eval mode.
    with _own_random_state(devices), _without_cudnn():
        outputs = _outputs(model.eval(), call)
        varying = [y for y in outputs if y.requires_grad]
        wanted = [x for x in (*_floats(call), *model.parameters()) if x.requires_grad]
        if not varying:
            return outputs, []
        generator = torch.Generator().manual_seed(0)
        incoming = [torch.randn(y.shape, generator=generator, device="cpu").to(y) for y in varying]
        return outputs, list(torch.autograd.grad(varying, wanted, incoming, materialize_grads=True))


def _error(ours: list[Tensor], theirs: list[Tensor]) -> float:
    """NaN if only one side has a NaN."""
    gaps, sizes = [0.0], [0.0]
    for a, b in zip(ours, theirs, strict=True):
        a, b = a.detach().to_dense(), b.detach().to_dense()
        if b.numel():
            gaps.append(float((a - b).abs().masked_fill((a == b) | a.isnan() & b.isnan(), 0).max()))
            sizes.append(float(b.abs().nan_to_num(0.0, 0.0).max()))
    return _largest(gaps) / (max(sizes) or 1.0)


def _largest(values: list[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else max(values)


def _step(model: nn.Module, call: Call, fused: bool) -> Callable[[], None]:
    trained = [p for p in model.train().parameters() if p.requires_grad]
    # A rate of zero costs the same, and keeps the weights as they are.
    optimizer = torch.optim.Adam(trained, lr=0.0) if trained else None
    if optimizer is not None and fused:
        fuse(optimizer, model)
    call = tree_map_only(Tensor, Tensor.detach, call)

    def step() -> None:
        model.zero_grad() if optimizer is None else optimizer.zero_grad()
        losses = [y.square().mean() for y in _outputs(model, call) if y.requires_grad]
        if optimizer is not None and losses:
            sum(losses[1:], losses[0]).backward()
            optimizer.step()

    return step


def _medians(steps: list[Callable[[], None]], devices: set[torch.device]) -> list[float]:
    """In turns, so that a busy machine slows both alike."""

    def seconds(step: Callable[[], None]) -> float:
        began = time.perf_counter()
        step()
        for device in devices:
            torch.get_device_module(device).synchronize()
        return time.perf_counter() - began

    times: list[list[float]] = [[] for _ in steps]
    began = time.perf_counter()
    while len(times[0]) < 2 * _LEAST_ROUNDS or time.perf_counter() - began < _SECONDS:
        for own, step in zip(times, steps, strict=True):
            own += [seconds(step) for _ in range(3)][1:]  # The first warms the cache again.
    return [statistics.median(own) for own in times]
