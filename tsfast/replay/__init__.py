"""Runs a model's whole pass on the CPU as one call, under one autograd node. Nothing is public.

Note [Replay]
Between its blocks a model takes views, and adds, scales and joins small tensors. In Python, that
and the way to each kernel cost more than the kernels do. But for one signature of the model and its
inputs the launches are always the same. So the first call runs the method without any arithmetic,
and notes them down (`recording`). Their backward pass is derived (`gradients`), both get their
memory (`programs`), and from then on the extension runs each list at one go. So does that first
call, whose numbers are therefore the same to the bit.

The signature holds every setting, class and hook of every submodule, so a change to any of them
leads to a new recording. The method runs as written if that meets a hook, a class that is not
tsfast's, an operator without a rule, or tensors so large that Python's time no longer counts.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch._C import _len_torch_function_stack

from tsfast.ops._signatures import known, remember, signature
from tsfast.replay.modules import has_global_hooks
from tsfast.replay.programs import Replay
from tsfast.replay.recording import record

Method = TypeVar("Method", bound=Callable[..., Any])


def replayed(method: Method) -> Method:
    """For a module's method from tensors and Nones to a tensor, or a list of tensors.

    It must read nothing but them and the module, and change nothing.
    """
    owner = method.__qualname__

    @functools.wraps(method)
    def wrapper(module: Any, *inputs: Any, **named: Any) -> Any:
        key, tensors = signature(owner, (inputs, [*named.items()], module))
        if key is None or _may_be_intercepted():
            return method(module, *inputs, **named)
        replay = known.get(key)
        if replay is None:
            graph = record(method, module, inputs, named, tensors)
            replay = remember(key, graph is not None and Replay(owner, graph, tensors))
        return replay(tensors) if replay else method(module, *inputs, **named)

    # torch.compile counts recompilations by code object, so the models must not share one.
    function: Any = wrapper
    function.__code__ = function.__code__.replace(co_name=method.__name__, co_qualname=owner)
    return cast(Method, function)


def _may_be_intercepted() -> bool:
    return torch.is_autocast_enabled("cpu") or _len_torch_function_stack() > 0 or has_global_hooks()
