"""Runs a model's whole pass on the CPU as one call, under one autograd node. Nothing is public.

Note [Replay]
Between its blocks a model takes views, and adds, scales and joins small tensors. In Python, that
and the way to each kernel cost more than the kernels do. But for one signature of the model and its
inputs the launches are always the same. So the first call runs the method without any arithmetic,
and notes them down (`recording`). Their backward pass is derived (`gradients`), both get their
memory (`programs`), and from then on the extension runs each list at one go. So does that first
call, whose numbers are therefore the same to the bit.

The method runs as written if the gate objects (see Note [The gate]), if it meets an operator
without a rule, or if its tensors are so large that Python's time no longer counts.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from tsfast import backends
from tsfast._runtime.code import Code
from tsfast._runtime.gate import Gate, Parts, listener, obstacle, report
from tsfast._runtime.halves import HALF_DTYPES, widened
from tsfast._runtime.replay.graph import Unrecordable
from tsfast._runtime.replay.programs import Replay
from tsfast._runtime.replay.recording import record
from tsfast._runtime.signatures import is_traced
from tsfast._runtime.torch_private import count_function_modes

Method = TypeVar("Method", bound=Callable[..., Any])

_said: Any = weakref.WeakKeyDictionary()


class _Unrecorded(str):
    """The reason that a model which is as it was shipped has no replay."""


class _Recording(Gate):
    def parts(self, modules: Sequence[Any]) -> Parts:
        return [*modules[0].named_modules()]

    def judge(self, code: Code, parts: Parts, inputs: Any, tensors: Any) -> Any:
        read = [(path, m) for path, m in parts if not path or path.partition(".")[0] in code.names]
        if isinstance(reason := super().judge(code, read, inputs, tensors), str):
            return reason
        method = self.roots[0]
        try:
            with torch.autocast("cpu", enabled=False):
                return Replay(method.__qualname__, record(method, parts[0][1], inputs, tensors))
        except Unrecordable as error:
            return _Unrecorded(error)


def _is_narrowed(x: Tensor, module: Any) -> bool:
    """Whether a CPU's autocast has given a float32 model this input in half precision."""
    if not x.is_cpu or not torch.is_autocast_enabled("cpu") or is_traced() or obstacle(x):
        return False
    return bool(next(module.parameters(), x).dtype == torch.float32)


def replayed(method: Method) -> Method:
    """For a module's method from tensors and Nones to a tensor, or a list of tensors.

    It must read nothing but them and the module, and change nothing.
    """
    gate = _Recording(method)

    @functools.wraps(method)
    def wrapper(module: Any, *inputs: Any, **named: Any) -> Any:
        if is_dynamo_compiling():
            return method(module, *inputs, **named)
        x = inputs[0] if inputs else next(iter(named.values()), None)
        if isinstance(x, Tensor) and x.dtype in HALF_DTYPES and _is_narrowed(x, module):
            y = wrapper(module, *widened(inputs), **{k: widened(v) for k, v in named.items()})
            return [own.to(x.dtype) for own in y] if type(y) is list else y.to(x.dtype)
        given = inputs, [*named.items()]
        outcome, tensors = gate.recall((module,), given)
        if count_function_modes():
            outcome = "a function mode is on"
        if isinstance(outcome, Replay) and listener.heard is None:
            return outcome(tensors)
        if isinstance(x, Tensor) and not is_traced():
            is_for_cpu = x.is_cpu and backends.requested() != "triton"
            outcome = (obstacle(x) if is_for_cpu else "only a CPU replays a pass") or outcome
            if outcome is None:
                outcome, tensors = gate.decide((module,), given)
            if isinstance(outcome, Replay) and listener.heard is None:
                return outcome(tensors)
            name = type(module).__name__
            backends.warn_of_fallback_of_all(name, x, _said.setdefault(module, set()))
            report([module], f"{name}'s whole pass", outcome if isinstance(outcome, str) else "")
            if (
                type(outcome) is _Unrecorded
                and torch.is_autocast_enabled("cpu")
                and x.dtype == torch.float32
            ):
                with torch.autocast("cpu", enabled=False):  # Its casts cost more than they save.
                    return method(module, *inputs, **named)
        return method(module, *inputs, **named)

    # torch.compile counts recompilations by code object, so the models must not share one.
    function: Any = wrapper
    names = dict(co_name=method.__name__, co_qualname=method.__qualname__)
    function.__code__ = function.__code__.replace(**names)
    return cast(Method, function)
