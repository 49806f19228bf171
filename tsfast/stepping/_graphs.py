"""A step on a GPU as a CUDA graph.

A graph repeats launches, on the same memory and with the same numbers from the host. So it is kept
for one signature of the model and its batch, and only while every tensor that it uses is where it
was. A step that draws on the host, or that hooks watch, is not captured. The first replay is
compared with an eager step from the same state.
"""

import contextlib
import random
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tsfast import backends
from tsfast._runtime import torch_private
from tsfast._runtime.code import SCALARS, Code
from tsfast._runtime.gate import Gate, Parts
from tsfast._runtime.signatures import is_traced
from tsfast._runtime.torch_private import tree_leaves, tree_map_only
from tsfast.stepping._loop import Loop

_WARM_UP, _MOST_GRAPHS, _MOST_KEYS = 2, 8, 256
_TOLERANCE = 2e-2  # Of norms. cuDNN's atomics and half precision stay below it.


class _Gate(Gate):
    """It reads anyone's code, and gives a token for each signature."""

    def snapshot(self, classes: Iterable[type]) -> Code:
        return Code(self.roots, classes, ())

    def judge(self, code: Code, parts: Parts, inputs: Any, tensors: Any) -> Any:
        if tensors is None:
            return "changes to it cannot be watched, without the extension or under a tracer"
        if code.blind_spot:
            return f"it reads {code.blind_spot} that could change unnoticed"
        for path, part in parts:
            if torch_private.has_hooks(part):
                return f"{path} carries a hook, which a graph would not call"
            if isinstance(part, nn.parallel.DistributedDataParallel | nn.DataParallel):
                return "it spans several devices"
        return object()


class _State:
    """Every tensor that a step may read or change, with the table that holds it."""

    def __init__(self, loop: Loop) -> None:
        modules = [
            *loop.model.modules(),
            *(loop.loss.modules() if isinstance(loop.loss, nn.Module) else ()),
        ]
        getters = vars, torch_private.parameters, torch_private.buffers
        self._states = [*loop.optimizer.state.values()]
        tables = [*(get(module) for module in modules for get in getters), *self._states]
        self._held = [
            (table, name, value, value.data_ptr())
            for table in tables
            for name, value in table.items()
            if isinstance(value, Tensor)
        ]
        self._parameters = [(p, p.data_ptr(), p.requires_grad) for p in loop.parameters()]
        self.tensors = [*{own[2]: None for own in self._held} | dict.fromkeys(loop.parameters())]

    def holds(self, loop: Loop) -> bool:
        states, parameters = [*loop.optimizer.state.values()], loop.parameters()
        if (len(states), len(parameters)) != (len(self._states), len(self._parameters)):
            return False
        return (
            all(a is b for a, b in zip(states, self._states, strict=True))
            and all(t.get(name) is v and v.data_ptr() == at for t, name, v, at in self._held)
            and all(
                now is p and (p.data_ptr(), p.requires_grad) == (at, needs)
                for now, (p, at, needs) in zip(parameters, self._parameters, strict=True)
            )
        )

    def copy(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self.tensors]

    @torch.no_grad()
    def restore(self, values: Sequence[Tensor]) -> None:
        for tensor, value in zip(self.tensors, values, strict=True):
            tensor.copy_(value)


class _Captured:
    def __init__(self, loop: Loop, batch: Any, settings: Any) -> None:
        """With Adam's `settings`, the update is part of the graph."""
        self.settings, self.graph = settings, torch.cuda.CUDAGraph()
        own = tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), batch)
        self._inputs = _tensors(own)
        torch.clear_autocast_cache()
        with torch.cuda.graph(self.graph, stream=torch.cuda.Stream()):
            self._loss = loop.gradients(*own)
            if settings:
                loop.update_on_device()
        torch.clear_autocast_cache()
        self._grads = [(parameter, parameter.grad) for parameter in loop.parameters()]
        self.state = _State(loop)

    def replay(self, batch: Any) -> Tensor:
        for own, given in zip(self._inputs, _tensors(batch), strict=True):
            own.copy_(given)
        self.graph.replay()
        for parameter, grad in self._grads:
            if parameter.grad is not grad:
                parameter.grad = grad
        if self.settings:
            torch.autograd.graph.increment_version([p for p, g in self._grads if g is not None])
        return self._loss.clone()


class _Entry:
    steps, failure, updates = 0, "", True
    captured: _Captured | None = None


class Graphs:
    def __init__(self, loop: Loop) -> None:
        self._loop, self._entries = loop, dict[Any, _Entry]()
        self._gate = _Gate(loop.loss)

    def __call__(self, *batch: Any) -> Tensor | str:
        """The loss, or the reason that it has done nothing."""
        loop, entry = self._loop, self._entry(batch)
        if isinstance(entry, str) or entry.failure:
            return entry if isinstance(entry, str) else entry.failure
        with torch.cuda.device(loop.first_parameter().device):
            settings = loop.adam_settings() if entry.updates else None
            # The learning rates are on the device. The other settings would be frozen.
            settings = [own[1:] for own in settings] if settings and loop.ready_rates() else None
            if (captured := entry.captured) and not captured.state.holds(loop):
                entry.captured, entry.steps = None, 0
            elif captured and captured.settings not in (None, settings):
                entry.captured, entry.updates, settings = None, False, None
            entry.steps += 1
            if entry.captured:
                loss, is_updated = entry.captured.replay(batch), bool(entry.captured.settings)
            elif entry.steps <= _WARM_UP:
                return loop(*batch)
            else:
                loss, is_updated = self._capture(entry, batch, settings), bool(settings)
            torch_private.note_step(loop.optimizer) if is_updated else loop.update()
        return loss

    def _entry(self, batch: Any) -> _Entry | str:
        loop, leaves = self._loop, tree_leaves(batch)
        if (
            is_traced()
            or not torch.is_grad_enabled()
            or backends.is_capturing(loop.first_parameter().device)
        ):
            return "a tracer is on, gradients are off, or a graph is being captured already"
        if torch_private.any_has_hooks(loop.parameters()):
            return "a parameter carries a hook"
        for leaf in leaves:
            is_tensor = type(leaf) is Tensor and leaf.is_cuda and not leaf.requires_grad
            if not (is_tensor or isinstance(leaf, SCALARS)):
                return "x or y holds something else than numbers and GPU tensors without a gradient"
        modules = [loop.model, *[loop.loss] * isinstance(loop.loss, nn.Module)]
        token = self._gate.recall(modules)[0] or self._gate.decide(modules)[0]
        if isinstance(token, str):
            return token
        described = tree_map_only(Tensor, lambda t: (*t.shape, t.dtype, t.device), batch)
        autocast = torch.is_autocast_enabled("cuda") and torch.get_autocast_dtype("cuda")
        key = token, repr(described), autocast, torch_private.precision_of("cuda", "matmul")
        if len(self._entries) >= _MOST_KEYS:
            self._entries = {k: entry for k, entry in self._entries.items() if entry.captured}
        self._entries[key] = self._entries.pop(key, _Entry())  # The most recent is last.
        return self._entries[key]

    def _capture(self, entry: _Entry, batch: Any, settings: Any) -> Tensor:
        """Takes the step eagerly, and keeps that result whatever becomes of the graph."""
        loop, state = self._loop, _State(self._loop)
        before, random_before, host = state.copy(), torch.cuda.get_rng_state(), _host_state()
        loss = loop.gradients(*batch)
        if settings:
            loop.update_on_device()
        if not (loss.isfinite() and state.holds(loop)):
            entry.steps = 0  # There is nothing to compare with yet.
            return loss
        after, grads = state.copy(), [parameter.grad for parameter in loop.parameters()]
        try:
            if _host_state() != host:
                raise RuntimeError("it draws random numbers on the host")
            with _kept(loop, state, after, grads):
                captured = _Captured(loop, batch, settings)
                state.restore(before)
                torch.cuda.set_rng_state(random_before)
                replayed = captured.replay(batch)
                _require_alike([replayed], [loss], "loss")
                _require_alike(
                    [parameter.grad for parameter in loop.parameters()], grads, "gradients"
                )
                _require_alike(
                    _moves(state.tensors, before), _moves(after, before), "new state", 0.1
                )
        except Exception as error:
            entry.failure = f"it could not be captured in a CUDA graph: {error}"
            message = (
                f"tsfast: a step of {type(loop.model).__name__} runs eagerly, as {entry.failure}"
            )
            warnings.warn(message, backends.FallbackWarning, stacklevel=4)
            return loss
        for old in [own for own in self._entries.values() if own.captured][: 1 - _MOST_GRAPHS]:
            old.captured, old.steps = None, -100 * _WARM_UP  # Too many shapes take turns.
        entry.captured = captured
        return loss


@contextlib.contextmanager
def _kept(loop: Loop, state: _State, values: list[Tensor], grads: list[Any]) -> Iterator[None]:
    """Puts back what the eager step left."""
    random_state, stream = torch.cuda.get_rng_state(), torch.cuda.current_stream()
    try:
        yield
    finally:
        torch.cuda.set_stream(stream)  # A capture that fails does not leave its own.
        state.restore(values)
        for parameter, grad in zip(loop.parameters(), grads, strict=True):
            parameter.grad = grad
        torch.cuda.set_rng_state(random_state)


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _host_state() -> Any:
    numpy: Any = np.random.get_state()
    return random.getstate(), numpy[1].tobytes(), numpy[2:], torch.get_rng_state().tolist()


def _moves(after: Sequence[Tensor], before: Sequence[Tensor]) -> list[Tensor]:
    pairs = zip(after, before, strict=True)
    return [(a.detach().float() - b.float()).nan_to_num(0, 0, 0) for a, b in pairs]


def _require_alike(
    got: list[Any], expected: list[Any], what: str, most: float = _TOLERANCE
) -> None:
    if [own is None for own in got] != [own is None for own in expected]:
        raise RuntimeError(f"its replay gave other {what} than the eager step")
    pairs = [(a.float(), b.float()) for a, b in zip(got, expected, strict=True) if b is not None]
    gap, size = (
        sum(float(t.square().sum()) for t in own)
        for own in ([a - b for a, b in pairs], [b for _, b in pairs])
    )
    if not gap <= most**2 * size:
        raise RuntimeError(f"its replay differed from the eager step in the {what}")
