"""The class of a swapped module: a subclass whose `forward` asks the module's guard first."""

import functools
from types import FunctionType
from typing import Any, cast

from torch import nn

# The attributes of a swapped module. Pickles hold the first.
ADAPTER, GUARD, HAS_OPTIMIZER = "_tsfast_adapter", "_tsfast_guard", "_tsfast_has_optimizer"


class Swapped:
    """The first base of each such class."""

    def __reduce_ex__(self: Any, protocol: Any) -> tuple[Any, ...]:
        return _blank, (_original_class(type(self)),), self.__getstate__()

    def __setstate__(self: Any, state: Any) -> None:
        super().__setstate__(state)  # type: ignore[misc]
        if ADAPTER in vars(self) and vars(self).get(GUARD) is None:
            from tsfast.interop._guard import probe_again  # The probe needs this module.

            probe_again(self)


def _blank(original: type) -> Any:
    """Pickles name this function and the adapters' classes, so they must stay where they are."""
    return object.__new__(_swapped_class(original))


@functools.cache
def _swapped_class(original: Any) -> type:
    def forward(self: Any, *args: Any, **named: Any) -> Any:
        guard = getattr(self, "_tsfast_guard", None)
        result = None if guard is None else guard.call(self, args, named)
        return original.forward(self, *args, **named) if result is None else result

    # With the original's source and globals, it is the original to `torch.jit.script`. With code of
    # its own, it has its own count of recompilations in `torch.compile`.
    scope = getattr(original.forward, "__globals__", globals())
    disguised = FunctionType(forward.__code__.replace(), scope, closure=forward.__closure__)
    members = {"forward": functools.wraps(original.forward)(disguised)}
    return type(original.__name__, (Swapped, original), members)


def _original_class(cls: type) -> type:
    """FSDP and parametrizations put a subclass of their own on top, which has to stay."""
    if not issubclass(cls, Swapped):
        return cls
    if Swapped in cls.__bases__:
        return cls.__bases__[1]
    return type(cls.__name__, tuple(map(_original_class, cls.__bases__)), dict(vars(cls)))


def swap(module: Any, adapter: Any, guard: Any) -> None:
    vars(module).update({ADAPTER: adapter, GUARD: guard})
    if not isinstance(module, Swapped):
        module.__class__ = _swapped_class(cast(Any, type(module)))


def unswap(module: nn.Module) -> None:
    if isinstance(module, Swapped):
        for name in (ADAPTER, GUARD, HAS_OPTIMIZER):
            vars(module).pop(name, None)
        module.__class__ = _original_class(type(module))
