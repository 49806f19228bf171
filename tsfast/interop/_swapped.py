"""How a swapped module is known, and how it becomes plain again."""

from torch import nn

# The attributes of a swapped module. Pickles hold the first.
ADAPTER, GUARD, HAS_OPTIMIZER = "_tsfast_adapter", "_tsfast_guard", "_tsfast_has_optimizer"


class Swapped:
    """The first base of its class."""


def original_class(cls: type) -> type:
    """FSDP and parametrizations put a subclass of their own on top, which has to stay."""
    if not issubclass(cls, Swapped):
        return cls
    if Swapped in cls.__bases__:
        return cls.__bases__[1]
    return type(cls.__name__, tuple(map(original_class, cls.__bases__)), dict(vars(cls)))


def unswap(module: nn.Module) -> None:
    if isinstance(module, Swapped):
        for name in (ADAPTER, GUARD, HAS_OPTIMIZER):
            vars(module).pop(name, None)
        module.__class__ = original_class(type(module))
