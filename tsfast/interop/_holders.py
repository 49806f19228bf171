"""The objects in which frameworks keep their networks. None of the frameworks is imported."""

import copy
import copyreg
import functools
from collections.abc import Callable
from typing import Any

from torch import nn

from tsfast.interop._swapped import SCOPE

_CREATE = "_create_model"
_set_class = vars(object)["__class__"].__set__


def networks_of(model: Any) -> dict[str, nn.Module]:
    """By their paths: the model itself, or the modules with weights among its attributes."""
    if isinstance(model, nn.Module):
        return {"": model}
    found: dict[nn.Module, str] = {}
    for name, value in getattr(model, "__dict__", {}).items():
        is_list = isinstance(value, list | tuple)
        for i, item in enumerate(value if is_list else [value]):
            if isinstance(item, nn.Module) and [*item.parameters()]:
                found.setdefault(item, f"{name}[{i}]" if is_list else name)
    if not found and not builds_in_fit(model):
        raise TypeError(
            "model must be a torch.nn.Module, or a framework's model that holds one; "
            f"got {type(model).__name__}"
        )
    return {path: network for network, path in found.items()}


def builds_in_fit(model: Any) -> bool:
    """As the models of darts do."""
    return hasattr(model, _CREATE) and hasattr(model, "untrained_model")


class Waiting:
    """A base of a holder that treats each network as it is made.

    It keeps nothing in the instance, and poses as the original class, which is what gets pickled.
    """


@functools.cache
def _waiting_class(original: Any, treat: Callable[..., Any], *options: Any) -> type:
    def adopted(holder: Any) -> Any:
        _set_class(holder, _waiting_class(original, treat, *options))
        return holder

    def plain(holder: Any) -> Any:
        twin = object.__new__(original)
        vars(twin).update(vars(holder))
        return twin

    def treated(value: Any) -> Any:
        if (
            isinstance(value, nn.Module)
            and vars(value).get(SCOPE) is None
            and [*value.parameters()]
        ):
            treat(value, *options)
        return value

    members = {
        "__class__": original,
        "__module__": original.__module__,
        "__setattr__": lambda self, name, value: original.__setattr__(self, name, treated(value)),
        _CREATE: lambda *args, **named: treated(getattr(original, _CREATE)(*args, **named)),
        "__reduce_ex__": lambda self, _: (copyreg.__newobj__, (original,), self.__getstate__()),  # type: ignore[attr-defined]
        "__copy__": lambda self: adopted(copy.copy(plain(self))),
        "__deepcopy__": lambda self, memo: adopted(copy.deepcopy(plain(self), memo)),
        "untrained_model": lambda self: adopted(original.untrained_model(self)),
    }
    return type(original)(original.__name__, (original, Waiting), members)


def wait_for_networks(holder: Any, treat: Callable[..., Any], *options: Any) -> None:
    _set_class(holder, _waiting_class(holder.__class__, treat, *options))


def stop_waiting(holder: Any) -> None:
    if isinstance(holder, Waiting):
        _set_class(holder, holder.__class__)
