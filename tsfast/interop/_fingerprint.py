"""A record of all that a module's results depend on, apart from its weights' values.

`difference` keeps to what `torch.compile` can trace, which then guards on the same things.
"""

from collections.abc import Collection
from types import BuiltinFunctionType, FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from tsfast.interop._adapter import Mismatch, joined
from tsfast.interop._code import SCALARS
from tsfast.reference._tracing import is_compiling
from tsfast.replay.modules import has_hooks, replaced_methods

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_AROUND_FORWARD = frozenset(["forward", "_compiled_call_impl"])
_COMPARABLE = (*SCALARS, FunctionType, BuiltinFunctionType, torch.dtype, torch.device)


class Fingerprint(NamedTuple):
    kind: type
    settings: dict[str, Any]
    weights: dict[str, tuple[int, ...] | None]  # Their shapes.
    children: dict[str, "Fingerprint | None"]
    lists: dict[str, list["Fingerprint"]]
    attributes: frozenset[str]  # Those that it may have.


def fingerprint(module: nn.Module, read: Collection[str], state: Collection[str]) -> Fingerprint:
    """`read` has the names that the module's code mentions, and `state` those that it may set."""
    settings, lists = {}, {}
    own = vars(module) | module._buffers
    for name, value in own.items():
        is_live = name in state or (name == "p" and type(module) is nn.Dropout)
        if is_live or name in _OF_EVERY_MODULE:
            continue
        if isinstance(value, list) and value and all(isinstance(m, nn.Module) for m in value):
            lists[name] = [fingerprint(part, read, state) for part in value]
        elif _is_comparable(value):
            if name in vars(module) and (name in read or not name.startswith("_")):
                settings[name] = _frozen(value)
        elif name in read:
            raise Mismatch(f"it reads {name}, a {type(value).__name__} that could change unnoticed")
    weights = {
        name: None if p is None else tuple(p.shape) for name, p in module._parameters.items()
    }
    children = {
        name: None if child is None else fingerprint(child, read, state)
        for name, child in module._modules.items()
    }
    return Fingerprint(
        type(module), settings, weights, children, lists, frozenset([*own, *weights, *state])
    )


def _is_comparable(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_comparable, value))
    return isinstance(value, _COMPARABLE)


def _frozen(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return tuple([_frozen(item) for item in value])
    return value if isinstance(value, _COMPARABLE) else type(value)


def interception(module: nn.Module, path: str) -> str:
    """What would run, besides its class's code, if the module were called."""
    where = f"its part {path}" if path else "it"
    if has_hooks(module):
        return f"{where} carries a hook"
    if "forward" in module.__dict__:
        return f"{where} has had its forward replaced"
    return ""


def difference(module: Any, probed: Fingerprint, path: str = "") -> str:
    """How the module has changed, or "". Its own hooks and subclass act around `forward`."""
    if path and type(module) is not probed.kind:
        return f"its part {path} has become a {type(module).__name__}"
    if path and (reason := interception(module, path)):
        return reason
    name = _changed_attribute(module, probed) or _changed_weight(module, probed)
    if name:
        return f"its {joined(path, name)} has changed"
    parts = [(name, module._modules.get(name), child) for name, child in probed.children.items()]
    for name in module._modules:
        if name not in probed.children:
            return f"it has gained the part {joined(path, name)}"
    for name, listed in probed.lists.items():
        now = getattr(module, name, None)
        if not isinstance(now, list) or len(now) != len(listed):
            return f"its {joined(path, name)} has changed"
        parts += [(f"{name}.{i}", now[i], part) for i, part in enumerate(listed)]
    for name, part, expected in parts:
        if (part is None) != (expected is None):
            return f"its {joined(path, name)} has changed"
        if expected is not None and (reason := difference(part, expected, joined(path, name))):
            return reason
    return ""


def _changed_attribute(module: Any, probed: Fingerprint) -> str:
    for name, value in probed.settings.items():
        if _frozen(getattr(module, name, nn.Module)) != value:
            return name
    if is_dynamo_compiling():
        return ""
    # PyTorch's wrappers leave private notes of their own on a module.
    added = [name for name in (*vars(module), *module._buffers) if not name.startswith("_")]
    added += replaced_methods(module)
    return next((name for name in added if name not in probed.attributes | _AROUND_FORWARD), "")


def _changed_weight(module: Any, probed: Fingerprint) -> str:
    """A replica, or a module under FSDP, holds its weights as plain attributes."""
    for name, shape in probed.weights.items():
        weight = getattr(module, name, None)
        if weight is None or shape is None:
            if weight is not None or shape is not None:
                return name
        elif not is_plain_tensor(weight) or tuple(weight.shape) != shape:
            return name
    for name in module._parameters:
        if name not in probed.weights and not name.startswith("_"):
            return name
    return ""


def is_plain_tensor(value: Any) -> bool:
    """A subclass has its own idea of each operator. A compiler's stand-ins do not."""
    return type(value) in (Tensor, nn.Parameter) or (isinstance(value, Tensor) and is_compiling())


def modes(module: nn.Module) -> tuple[bool, bool] | None:
    """Whether the layers, and whether the dropouts, are training. None if either kind is split."""
    layers = [part.training for part in module.modules() if type(part) is not nn.Dropout]
    dropouts = [part.training for part in module.modules() if type(part) is nn.Dropout] or layers
    if any(layers) != all(layers) or any(dropouts) != all(dropouts):
        return None
    return layers[0], dropouts[0]
