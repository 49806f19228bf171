"""The class of a swapped module: a subclass whose `forward` asks the module's guard first."""

import functools
from types import FunctionType
from typing import Any, cast

from tsfast.interop._guard import Guard
from tsfast.interop._probe import verified
from tsfast.interop._shuffles import Shuffle
from tsfast.interop._swapped import ADAPTER, GUARD, Swapped, original_class


def _blank(original: type) -> Any:
    """Pickles name this function and the adapters' classes, so they must stay where they are."""
    return object.__new__(_swapped_class(original))


def _reduce(module: Any, _: int) -> tuple[Any, ...]:
    return _blank, (original_class(type(module)),), module.__getstate__()


def _load(module: Any, state: Any) -> None:
    super(Swapped, module).__setstate__(state)
    stored = vars(module).get(ADAPTER)
    if stored is not None and vars(module).get(GUARD) is None:
        # The probe's copy must not come here too.
        swap(module, stored, Guard("it is being probed"))
        findings: Any = verified(type(stored), module)
        # A shuffle's adapter holds a user's choice.
        keeps = isinstance(findings, str) or isinstance(stored, Shuffle)
        swap(module, stored if keeps else findings.adapter, Guard(findings))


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
    members = {"__reduce_ex__": _reduce, "__setstate__": _load}
    wrapper = {"forward": functools.wraps(original.forward)(disguised)}
    return type(original.__name__, (Swapped, original), members | wrapper)


def swap(module: Any, adapter: Any, guard: Guard) -> None:
    vars(module).update({ADAPTER: adapter, GUARD: guard})
    if not isinstance(module, Swapped):
        module.__class__ = _swapped_class(cast(Any, type(module)))
