"""A record of all that a module's results depend on, apart from its weights' values.

`difference` keeps to what `torch.compile` can trace, which then guards on the same things.
"""

from collections.abc import Collection
from types import BuiltinFunctionType, FunctionType
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.compiler import is_dynamo_compiling

from tsfast._runtime.code import AROUND, SCALARS, Code
from tsfast._runtime.gate import interception
from tsfast._runtime.torch_private import buffers, children, parameters
from tsfast._runtime.tracing import is_plain_tensor
from tsfast.interop._adapter import Mismatch, joined
from tsfast.interop._swapped import original_class

_OF_EVERY_MODULE = frozenset([*vars(nn.Module()), *AROUND])
_COMPARABLE = (*SCALARS, FunctionType, BuiltinFunctionType, torch.dtype, torch.device)


class Fingerprint(NamedTuple):
    kind: type
    settings: dict[str, Any]
    weights: dict[str, tuple[int, ...] | None]  # Their shapes.
    children: dict[str, "Fingerprint | None"]
    lists: dict[str, list["Fingerprint"]]
    attributes: frozenset[str]  # Those that the code reads and that it may have.


def fingerprint(module: nn.Module, read: set[str], state: Collection[str]) -> Fingerprint:
    """`read` has the names that the module's code mentions, and `state` those that it may set."""
    settings, lists, own = {}, {}, vars(module) | buffers(module)
    for name in own.keys() & read - _OF_EVERY_MODULE - {*state}:
        value = own[name]
        if isinstance(value, list) and value and all(isinstance(m, nn.Module) for m in value):
            lists[name] = [fingerprint(part, read, state) for part in value]
        elif not is_comparable(value):
            raise Mismatch(f"it reads {name}, a {type(value).__name__} that could change unnoticed")
        elif not (name == "p" and type(module) is nn.Dropout):
            settings[name] = _frozen(value)
    weights = {name: p if p is None else (*p.shape,) for name, p in parameters(module).items()}
    parts = {
        n: m if m is None else fingerprint(m, read, state) for n, m in children(module).items()
    }
    attributes = _OF_EVERY_MODULE | (read & {*own, *weights, *state})
    return Fingerprint(type(module), settings, weights, parts, lists, attributes)


def is_comparable(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(is_comparable, value))
    return isinstance(value, _COMPARABLE)


def _frozen(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return tuple([_frozen(item) for item in value])
    return value if isinstance(value, _COMPARABLE) else type(value)


def difference(module: Any, probed: Fingerprint, code: Code, path: str = "") -> str:
    """How the module has changed, or "". Its own hooks and subclass may act around `forward`."""
    if path and type(module) is not probed.kind:
        return f"its part {path} has become a {type(module).__name__}"
    if reason := interception(module, path, code.methods):
        return reason
    name = _changed_attribute(module, probed, code) or _changed_weight(module, probed)
    if name:
        return f"its {joined(path, name)} has changed"
    parts = [(name, children(module).get(name), child) for name, child in probed.children.items()]
    for name in children(module):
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
        if expected is not None and (
            reason := difference(part, expected, code, joined(path, name))
        ):
            return reason
    return ""


def _changed_attribute(module: Any, probed: Fingerprint, code: Code) -> str:
    for name, value in probed.settings.items():
        if _frozen(getattr(module, name, nn.Module)) != value:
            return name
    if is_dynamo_compiling():
        return ""
    own = {*vars(module), *buffers(module), *parameters(module)}
    added = (own & code.names) - probed.attributes
    for base in {*type(module).__mro__} - {*original_class(probed.kind).__mro__}:
        added |= (vars(base).keys() & code.names) - {*AROUND, *probed.weights}
    return min(added, default="")


def _changed_weight(module: Any, probed: Fingerprint) -> str:
    """A replica, or a module under FSDP, holds its weights as plain attributes."""
    for name, shape in probed.weights.items():
        weight = getattr(module, name, None)
        if weight is None or shape is None:
            if weight is not None or shape is not None:
                return name
        elif not is_plain_tensor(weight) or tuple(weight.shape) != shape:
            return name
    return ""


def modes(module: nn.Module) -> tuple[bool, bool] | None:
    """Whether the layers, and whether the dropouts, are training. None if either kind is split."""
    layers = [part.training for part in module.modules() if type(part) is not nn.Dropout]
    dropouts = [part.training for part in module.modules() if type(part) is nn.Dropout] or layers
    if any(layers) != all(layers) or any(dropouts) != all(dropouts):
        return None
    return layers[0], dropouts[0]
