"""How a swapped module is known, and how it becomes plain again."""

from torch import nn

from tsfast._runtime.gate import Transparent
from tsfast._runtime.torch_private import COMPILED_CALL

# The attributes of a swapped module. Pickles hold the first.
ADAPTER, GUARD, HAS_OPTIMIZER = "_tsfast_adapter", "_tsfast_guard", "_tsfast_has_optimizer"
# A module's `Scope`, once more: PyTorch leaves a compiled call out of a copy.
SCOPE = "_tsfast_scope"
UNSCRIPTED = "__jit_ignored_attributes__"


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


def detach(module: nn.Module) -> None:
    """Takes its scope away."""
    own = vars(module)
    if own.pop(SCOPE, False) is not False:
        others = {*own.pop(UNSCRIPTED, ())} - {COMPILED_CALL, SCOPE}
        if others - {*getattr(module, UNSCRIPTED, ())}:
            own[UNSCRIPTED] = sorted(others)
    if isinstance(own.get(COMPILED_CALL), Transparent):
        del own[COMPILED_CALL]
