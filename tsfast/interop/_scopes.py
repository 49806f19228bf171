"""Gives our kernels to the operators in a model's own code.

Note [Scopes]
Each module that holds weights gets a `Scope`, where `Module.compile` would put its function. So its
class, its hooks and its `forward` stay as they are. While the module runs, the scope may keep a
`TorchFunctionMode` on, which offers each call of PyTorch's to the rules in `_operators`.

A mode costs every call a microsecond or two. So a scope notes, for each shape of its inputs,
whether any rule took a call in the module's own code, or in a module within it. Where none did, the
mode stays off from then on, which changes no result.

An activation checkpoint runs its function again outside the scopes around it, and must then draw
the same masks. So a rule serves only a call whose scope began within the same checkpoint.
"""

import collections
import functools
import inspect
import threading
import weakref
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from tsfast import backends
from tsfast._runtime import optimizers, torch_private
from tsfast._runtime.gate import Transparent
from tsfast._runtime.signatures import is_traced
from tsfast._runtime.torch_private import (
    COMPILED_CALL,
    PLAIN_CALL,
    count_function_modes,
    frame_compiler,
)
from tsfast.interop._adapter import all_parts, parts_of
from tsfast.interop._operators import LAYERS, RULES
from tsfast.interop._operators.common import forced
from tsfast.interop._swapped import SCOPE, UNSCRIPTED, Swapped

_IDLE, _BELOW, _OWN = range(3)  # Where rules take calls.
_MOST_SHAPES, _LARGE_WEIGHT = 256, 4096
# In eval mode these have a fast path, which a mode would turn off.
_OWN_FAST_PATH = (nn.TransformerEncoder, nn.TransformerEncoderLayer, nn.MultiheadAttention)


class _Thread(threading.local):
    is_idle = False
    mode: "_Mode | None" = None
    taken = 0  # The calls that rules have taken.


_thread = _Thread()


class _Mode(TorchFunctionMode):
    def __init__(self, counts: collections.Counter[str], is_forced: bool) -> None:
        self.counts, self.is_forced, self.has_taken = counts, is_forced, False
        self.checkpoints, self.depth = backends.checkpoints_around(), count_function_modes() + 1

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), named: Any = None
    ) -> Any:
        if is_dynamo_compiling():
            return function(*args, **(named or {}))
        if function in RULES and (result := self._offer(function, args, named or {})) is not None:
            return result
        if function is F.multi_head_attention_forward and {*types} <= {Tensor}:
            with self:
                return torch_private.undispatched(function)(*args, **(named or {}))
        return function(*args, **named) if named else function(*args)

    def _offer(self, function: Any, args: Any, named: Any) -> Tensor | None:
        if self is not _thread.mode or is_traced() or torch.is_autocast_enabled("cpu"):
            return None
        # Another mode, below this one, has to see the call that the model made.
        if self.depth > 1 or backends.checkpoints_around() != self.checkpoints:
            return None
        (kind, rule), forced.is_on = RULES[function], self.is_forced
        if not _accepts(rule, len(args), *named):
            return None
        result = rule(*args, **named)
        if result is not None:
            self.has_taken = True
            self.counts[kind] += 1
            _thread.taken += 1
        return result


@functools.cache
def _accepts(rule: Callable[..., Any], count: int, *names: str) -> bool:
    """PyTorch's functions have more forms than the rules do, such as those with `out`."""
    try:
        inspect.signature(rule).bind(*range(count), **dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _shapes(values: Any, depth: int = 2) -> tuple[Any, ...]:
    found: list[Any] = []
    for value in values:
        if type(value) is Tensor and not value.is_nested:
            found += value.shape, value.dtype, value.is_cpu
        elif type(value) is bool:
            found.append(value)
        elif depth and isinstance(value, dict | list | tuple):
            found.append(_shapes(value.values() if isinstance(value, dict) else value, depth - 1))
    return tuple(found)


class Scope(Transparent):
    """The scopes of one model share its `counts` of the calls that were taken. Pickles name it."""

    def __init__(self, module: nn.Module, counts: collections.Counter[str], is_kept: bool) -> None:
        self.module, self.counts, self.is_kept = weakref.ref(module), counts, is_kept
        self.levels: dict[Any, int] = {}
        self.is_closed = _is_closed(module)
        ignored = {
            *getattr(type(module), UNSCRIPTED, ()),
            *vars(module).get(UNSCRIPTED, ()),
            COMPILED_CALL,
            SCOPE,
        }
        vars(module).update({COMPILED_CALL: self, SCOPE: self, UNSCRIPTED: sorted(ignored)})

    def __deepcopy__(self, memo: Any) -> "Scope | None":
        module = self.module()
        if (twin := memo.get(id(module))) is None:
            return None
        if optimizers.is_watched(module):
            optimizers.watch(twin)
        return Scope(twin, memo.setdefault(id(self.counts), collections.Counter()), self.is_kept)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only a pickle that needs tsfast anyway keeps it."""
        if self.is_kept and (module := self.module()) is not None:
            return Scope, (module, self.counts, True)
        return type(None), ()

    @torch_private.never_compiled
    def __call__(self, *args: Any, **named: Any) -> Any:
        if is_dynamo_compiling() or frame_compiler() is not None:
            return getattr(self.module(), PLAIN_CALL)(*args, **named)
        # A replica shares the attributes of its module.
        module = torch_private.called_module() or self.module()
        if _thread.is_idle:
            return getattr(module, PLAIN_CALL)(*args, **named)
        return self._enter(module, args, named)

    def _enter(self, module: Any, args: Any, named: Any) -> Any:
        call, outer, mode = getattr(module, PLAIN_CALL), _thread.mode, None
        pauses = outer is not None and outer.depth == count_function_modes()
        if pauses:
            outer.__exit__(None, None, None)  # type: ignore[union-attr]
        try:
            key, level, backend = None, _IDLE, backends.requested()
            if not (self.is_closed or is_traced() or torch.is_autocast_enabled("cpu")):
                if not module.training and isinstance(module, _OWN_FAST_PATH):
                    pass
                elif backend == "cpu":
                    level = _OWN
                elif backend == "auto":
                    key = module.training, _shapes((*args, *named.values()))
                    level = self.levels.get(key, _OWN)
            if level == _OWN:
                mode = _Mode(self.counts, backend == "cpu")
            _thread.mode, _thread.is_idle, before = mode, level == _IDLE, _thread.taken
            if mode is None:
                return call(*args, **named)
            with mode:
                result = call(*args, **named)
            if key is not None and key not in self.levels and mode.depth == 1:
                self.levels = self.levels if len(self.levels) < _MOST_SHAPES else {}
                below = _BELOW if _thread.taken > before else _IDLE
                self.levels[key] = _OWN if mode.has_taken else below
            return result
        finally:
            _thread.mode, _thread.is_idle = outer, False
            if pauses:
                outer.__enter__()  # type: ignore[union-attr]


def _is_closed(module: nn.Module) -> bool:
    """Whether it has kernels of its own, or a compiler's."""
    homes = ("tsfast.nn", "tsfast.models", "torch._dynamo")
    return any(base.__module__.startswith(homes) for base in type(module).__mro__)


def attach(model: nn.Module) -> None:
    """Modules without weights get no scope. Frameworks pickle some of those, such as losses."""
    if backends.extension is None or _is_closed(model):
        return
    counts, seen = collections.Counter[str](), set[nn.Module]()
    is_kept = any(isinstance(part, Swapped) for part in all_parts(model))

    def visit(module: nn.Module) -> None:
        is_compiled = vars(module).get(COMPILED_CALL) or isinstance(module, torch.jit.ScriptModule)
        if module in seen or is_compiled:
            return
        seen.add(module)
        if not (Scope(module, counts, is_kept).is_closed or isinstance(module, Swapped)):
            for _, part in parts_of(module):
                if next(part.parameters(), None) is not None or isinstance(part, Swapped):
                    visit(part)

    visit(model)


def count_anew(model: nn.Module) -> None:
    if (scope := vars(model).get(SCOPE)) is not None:
        scope.counts.clear()


def is_large(model: nn.Module) -> bool:
    """Whether it is likely to gain from operators alone."""
    return any(is_lazy(p) or p.numel() >= _LARGE_WEIGHT for p in model.parameters())


def coverage(model: nn.Module, has_swaps: bool = False) -> str:
    """For `explain`. It is "" if the model has no scope, or if its swaps are all that matters."""
    scope = vars(model).get(SCOPE)
    if scope is None or (has_swaps and not scope.counts and not is_large(model)):
        return ""

    def listed(counts: collections.Counter[str]) -> str:
        return ", ".join(f"{count} {kind}" for kind, count in counts.most_common()) or "none"

    def layers(module: nn.Module) -> list[str]:
        if isinstance(module, Swapped) or _is_closed(module):
            return []
        own = [kind for layer, kind in LAYERS.items() if isinstance(module, layer)]
        return own or [kind for part in module.children() for kind in layers(part)]

    return (
        "operators: on a CPU, the model's own code gets tsfast's kernels where they are faster\n"
        f"  layers that may: {listed(collections.Counter(layers(model)))}\n"
        f"  calls that did: {listed(scope.counts)}"
    )
