"""Remembers what depends on a call's signature alone, such as its checks and its plan.

A signature is each tensor's shape, strides, dtype and device, the value and type of every other
argument, and the choice of backend. It holds no tensor. A call that raises is not remembered, so it
raises again. Tracers, transforms and unusual tensors have no signature, and take the long way.
"""

import functools
from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any, TypeVar, TypeVarTuple

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling
from torch.nn import Parameter

from tsfast import backends

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

CAPACITY = 2048

# Single operations on a dict are atomic, and two threads that race work out the same value. So it
# needs no lock, which a forked process could inherit in its locked state.
known: dict[Hashable, Any] = {}


def signature(owner: str, arguments: object) -> tuple[Hashable, list[Any]]:
    """The key, or None, and each tensor or None in `arguments`, a nesting of tuples and lists."""
    if (
        is_dynamo_compiling()
        or _len_torch_dispatch_stack()
        or _are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or _is_tracing()
    ):
        return None, []
    if backends.extension is None:
        return _signature_in_python((owner, backends.requested(), arguments))
    return backends.extension.signature((owner, backends.chosen(), arguments))


def _signature_in_python(arguments: object) -> tuple[Hashable, list[Any]]:
    """For an install without the extension, whose GPU kernels still run. It signs no module."""
    tensors: list[Any] = []

    def signed(value: Any) -> Any:
        kind = type(value)
        if value is None:
            tensors.append(value)
            return None
        if kind is Tensor or kind is Parameter:
            if value.is_neg() or (value.numel() and not value.data_ptr()):
                raise TypeError
            tensors.append(value)
            return value.shape, value.stride(), value.dtype, value.device
        if isinstance(value, tuple | list):
            return kind, *map(signed, value)
        if isinstance(value, Real | str):
            return kind, value
        raise TypeError

    try:
        return signed(arguments), tensors
    except (TypeError, RuntimeError):  # A sparse tensor, for one, has no strides.
        return None, []


def remember(key: Hashable, value: T) -> T:
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        return value  # No self-check can run during a capture, so the choice is not final.
    if len(known) >= CAPACITY:
        known.clear()
    known[key] = value
    return value


def per_signature(function: Callable[[*Ts], T]) -> Callable[[*Ts], T]:
    """Call `function` once for each signature. Its result must hold no tensor, and not be None."""
    owner = f"{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def cached(*arguments: *Ts) -> T:
        key, _ = signature(owner, arguments)
        if key is None:
            return function(*arguments)
        value = known.get(key)
        return remember(key, function(*arguments)) if value is None else value

    return cached
