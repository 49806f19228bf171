"""The rule for dtypes that every op follows."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

from tsfast._runtime.halves import widened

P = ParamSpec("P")
R = TypeVar("R")


def accumulates_in_float32(function: Callable[P, R]) -> Callable[P, R]:
    """Compute in float32 or better, under autocast too. Results take the first input's dtype."""
    first_name = function.__code__.co_varnames[0]

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        first = args[0] if args else kwargs[first_name]
        wide_args = [widened(value) for value in args]
        wide_kwargs = {name: widened(value) for name, value in kwargs.items()}
        device = first.device.type
        if device != "meta" and torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                result: Any = function(*wide_args, **wide_kwargs)
        else:
            result = function(*wide_args, **wide_kwargs)
        if isinstance(result, tuple):
            return tuple(item.to(first.dtype) for item in result)
        return result.to(first.dtype)

    return wrapper
