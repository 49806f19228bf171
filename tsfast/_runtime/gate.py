"""Decides whether fused code may stand in for some modules, and says why not.

Note [The gate]
A block, a replay and a swap read modules' weights and never call them. That is right only while
calling them would run the code that the kernels were checked against, and nothing else: no hook, no
replaced method, no rebound global, no tensor with operators of its own. For tsfast's modules that
code is what was shipped, and for other people's it is what `accelerate` probed.

The answer is worked out once for each signature of the modules. That holds the attributes that the
code mentions and no others, and is void once the code has changed.
"""

import functools
import logging
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from tsfast import backends
from tsfast._runtime import torch_private
from tsfast._runtime.code import AROUND, Code
from tsfast._runtime.signatures import recall, remember, signature
from tsfast._runtime.tracing import is_compiling, is_plain_tensor

F = TypeVar("F", bound=Callable[..., Any])
Parts = list[tuple[str, Any]]  # Each module with its path. The one whose method is running has "".

_CALL = nn.Module.__call__
_said: set[str] = set()
_gates: dict[str, "Gate"] = {}


class _Listener(threading.local):
    """`explain` collects each decision here: the modules, what they are, and the reason."""

    heard: list[tuple[Sequence[Any], str, str]] | None = None


listener = _Listener()


class Transparent:
    """What stands around a module's call or an optimizer's step, and changes no result."""


class Gate:
    """It stands before the functions `roots`, which are given modules."""

    def __init__(self, *roots: Any) -> None:
        self.roots, self.code = roots, Code((), ())

    def recall(self, modules: Sequence[Any], inputs: object = ()) -> tuple[Any, list[Any]]:
        """What `judge` said of this signature, or None, and the tensors in it."""
        code = self.code
        key, tensors = signature(code.serial, (inputs, modules), code.watch)
        return global_interception() or recall(key), tensors

    def decide(self, modules: Sequence[Any], inputs: object = ()) -> tuple[Any, list[Any]]:
        """For when `recall` has nothing."""
        code, parts = self.code, self.parts(modules)
        classes = dict.fromkeys(type(part) for _, part in parts)
        if not classes.keys() <= set(code.classes) or code.change():
            # Some classes serve one module, so they are not kept for ever.
            earlier = code.classes if len(code.classes) < 64 else ()
            code = self.code = self.snapshot(dict.fromkeys(earlier) | classes)
        key, tensors = signature(code.serial, (inputs, modules), code.watch)
        outcome = recall(key) or remember(key, self.judge(code, parts, inputs, key and tensors))
        return outcome, tensors

    def parts(self, modules: Sequence[Any]) -> Parts:
        return [pair for m in modules for pair in m.named_modules(prefix=type(m).__name__)]

    def snapshot(self, classes: Iterable[type]) -> Code:
        return Code(self.roots, classes)

    def judge(self, code: Code, parts: Parts, inputs: Any, tensors: Any) -> Any:
        """The reason as a string, or else anything true. Without a signature, `tensors` is None."""
        for path, part in parts:
            own = code.strangers.get(type(part), {}).items()
            strangers = [label for name, label in own if path or name not in AROUND]
            for label in (*strangers, *code.strangers.get(None, {}).values()):
                return f"{label} is not the code that PyTorch or tsfast came with"
            names = [name for name in vars(part).keys() & code.names if callable(vars(part)[name])]
            if reason := interception(part, path, [*code.methods, *names]):
                return reason
        return True


def global_interception() -> str:
    if torch_private.has_global_hooks():
        return "a global module hook is registered"
    return "" if nn.Module.__call__ is _CALL or is_compiling() else "Module.__call__ is replaced"


def interception(module: Any, path: str, methods: Iterable[str]) -> str:
    """What would run in a call of this one module, besides its class's code."""
    where = f"its part {path}" if path else "it"
    if path and torch_private.has_hooks(module):
        return f"{where} carries a hook"
    for name in methods:
        if name in module.__dict__ and (path or name not in AROUND):
            own = module.__dict__[name]
            if not (isinstance(own, Transparent) or (own is None and name in AROUND)):
                return f"{where} has had its {name} replaced"
    for name, tensor in torch_private.parameters(module).items():
        if tensor is not None and not is_plain_tensor(tensor):
            return f"{where} has a {type(tensor).__name__} as its {name}"
    return ""


def obstacle(x: Tensor) -> str:
    """Why no block's kernel takes `x`. The layers then run, and keep their autocast."""
    wanted = backends.requested()
    if wanted == "reference":
        return "the reference backend is forced"
    if wanted == "cpu" or (wanted == "auto" and not x.is_cuda):
        return backends.obstacle("cpu", x)
    if x.dtype != torch.float32 or torch.is_autocast_enabled(x.device.type):
        return "on a GPU, blocks take float32 and leave other products to PyTorch"
    return backends.obstacle("triton", x)


def report(modules: Sequence[Any], kind: str, reason: str) -> None:
    if listener.heard is not None:
        listener.heard.append((modules, kind, reason))
    elif reason and (message := f"tsfast: {kind}, not fused: {reason}") not in _said:
        _said.add(message)
        logging.getLogger("tsfast.gate").info(message)


def standing_in(kind: str, fused: Callable[..., Any]) -> Callable[[F], F]:
    """Lets `fused` serve a function `(x, *modules, **options)`. It may return a reason instead."""

    def decorate(plain: F) -> F:
        gate = _gates[kind] = Gate(plain, fused)

        @functools.wraps(plain)
        def block(x: Tensor, *modules: Any, **options: Any) -> Any:
            given = [module for module in modules if module is not None]
            result = obstacle(x) or unlike(nn.Module, *given) or _verdict(gate, kind, given)
            if not isinstance(result, str):
                result = fused(x, *modules, **options)
            if not is_dynamo_compiling():
                report(given, kind, result if isinstance(result, str) else "")
            return plain(x, *modules, **options) if isinstance(result, str) else result

        return cast(F, block)

    return decorate


def _verdict(gate: Gate, kind: str, modules: Sequence[Any]) -> Any:
    if not is_dynamo_compiling():
        return gate.recall(modules)[0] or gate.decide(modules)[0]
    for path, part in gate.parts(modules):
        stranger, *methods = _facts_when_traced(kind, type(part))
        if reason := stranger or interception(part, path, methods):
            return reason
    return global_interception() or True


@torch_private.constant_while_compiling
def _facts_when_traced(kind: str, cls: type) -> tuple[str, ...]:
    gate = _gates[kind]
    code = gate.snapshot([*gate.code.classes, cls])
    return "it has other code" * (cls in code.strangers or None in code.strangers), *code.methods


def unlike(kind: type, *modules: Any) -> str:
    """The reason, unless each is a `kind` and not a subclass that computes something else."""
    for module in modules:
        is_any = kind is nn.Module
        if not isinstance(module, kind) or not (is_any or type(module).forward is kind.forward):  # type: ignore[attr-defined]
            return f"it has a {type(module).__name__} where the kernel takes a {kind.__name__}"
    return ""
