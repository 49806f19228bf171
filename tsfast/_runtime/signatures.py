"""Remembers what depends on a call's signature alone, such as its checks and its plan.

A signature is each tensor's shape, contiguity, dtype and device, the value and type of every other
argument, and the choice of backend. It holds no tensor. A call that raises is not remembered, so it
raises again. Tracers, transforms and unusual tensors have no signature, and take the long way.
"""

import contextlib
import functools
import itertools
from collections import OrderedDict
from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any, TypeVar, TypeVarTuple

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling
from torch.nn import Parameter

from tsfast import backends
from tsfast._runtime.torch_private import (
    count_dispatch_modes,
    is_jit_tracing,
    is_under_torch_func,
    lacking,
    may_have_tangents,
)

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

MOST_BYTES = 64 * 2**20
_USUAL_BYTES = 16 * 2**10  # Of an entry without an `nbytes`. A plan takes less.

# From the least recently used on. Single operations on it are atomic, and two threads that race
# work out the same value. So it needs no lock, which a forked process could inherit locked.
known: OrderedDict[Hashable, Any] = OrderedDict()
_added = itertools.count()


def is_traced() -> Any:
    return (
        is_dynamo_compiling()
        or lacking
        or count_dispatch_modes()
        or is_under_torch_func()
        or may_have_tangents()
        or is_jit_tracing()
    )


def signature(owner: object, arguments: object, watch: Any = None) -> tuple[Hashable, list[Any]]:
    """The key, or None, and each tensor or None in `arguments`, a nesting of tuples and lists.

    With the `watch` of a `Code` that is unchanged, they may hold modules.
    """
    if is_traced():
        return None, []
    if backends.extension is None:
        return _signature_in_python((owner, backends.requested(), arguments))
    return backends.extension.signature((owner, backends.chosen(), arguments), watch)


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
            return value.shape, value.is_contiguous(), value.dtype, value.device
        if isinstance(value, tuple | list):
            return kind, *map(signed, value)
        if isinstance(value, Real | str):
            return kind, value
        raise TypeError

    try:
        return signed(arguments), tensors
    except (TypeError, RuntimeError):  # A sparse tensor, for one, has no strides.
        return None, []


def recall(key: Hashable) -> Any:
    try:
        known.move_to_end(key)
    except KeyError:
        return None
    return known.get(key)


def remember(key: Hashable, value: T) -> T:
    # No self-check can run during a capture, so a choice made there is not final.
    if key is None or (torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()):
        return value
    known[key] = value
    # Adding up thousands of entries takes longer than making a small one.
    if hasattr(value, "nbytes") or next(_added) % 16 == 0:
        with contextlib.suppress(KeyError, RuntimeError):  # Another thread is at it too.
            sizes = [getattr(entry, "nbytes", _USUAL_BYTES) for entry in dict.values(known)]
            excess = sum(sizes) - MOST_BYTES
            while excess > 0 and len(known) > 1:
                excess -= getattr(known.popitem(last=False)[1], "nbytes", _USUAL_BYTES)
    return value


def per_signature(function: Callable[[*Ts], T]) -> Callable[[*Ts], T]:
    """Call `function` once for each signature. Its result must hold no tensor, and not be None."""
    owner = f"{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def cached(*arguments: *Ts) -> T:
        key, _ = signature(owner, arguments)
        if key is None:
            return function(*arguments)
        value = recall(key)
        return remember(key, function(*arguments)) if value is None else value

    return cached
