"""A snapshot of the Python that modules may run, and of the variables that it reads.

It starts from some functions and the classes' `forward`, and follows each name in their bytecode.
"""

import functools
import itertools
import numbers
import sysconfig
import weakref
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from tsfast import backends
from tsfast._runtime import torch_private

SCALARS = (numbers.Number, str, type(None))
# These act around a module's `forward`, so they are no concern of code that runs within it.
AROUND = ("forward", "__call__", torch_private.COMPILED_CALL)

_IMPLICIT = ("training", "__getattr__", "__getattribute__", "__iter__", "__getitem__", "__len__")
_SHIPPED = ("torch", "tsfast", "numpy", "typing")
_OPAQUE = ("torch.", "numpy.", "tsfast.ops.", "tsfast._runtime.", "tsfast.backends.")
_HOLDERS = (staticmethod, classmethod, property, MethodType, functools.partial)
_serials = itertools.count()
_by_serial: Any = weakref.WeakValueDictionary()
_first_code: Any = weakref.WeakKeyDictionary()


class _Slot(NamedTuple):
    owner: Any
    key: Any  # An item's key, an attribute's name, or None for the length.
    value: Any  # An ellipsis if there is none.
    label: str


class Code:
    """It stops at code that is neither tsfast's nor PyTorch's, unless it is given `names` to add.

    Attributes:
        names: Every name that the code mentions.
        methods: Those of them that an instance's attribute would take over from a class.
        sizes, bodies: The integers in its variables, and the bytecode of the strangers' functions.
        strangers: What it stopped at: by class and name, or under None if it is in no class.
        blind_spot: A variable whose changes cannot be seen, if it reads one.
        watch: The extension's quick form of `change`, which also knows the names.
    """

    def __init__(
        self, roots: Iterable[Any], classes: Iterable[type], names: Iterable[str] | None = None
    ) -> None:
        self.serial, self.roots, self.classes = next(_serials), [*roots], [*classes]
        self.blind_spot = ""
        self.names = {*AROUND, *_IMPLICIT, *torch_private.HOOKS, *(names or ())}
        self.sizes: set[int] = set()
        self.bodies: list[CodeType] = []
        self.strangers: dict[type | None, dict[str, str]] = {}
        self._reads_strangers, self._seen = names is not None, dict[int, Any]()
        self._slots: dict[tuple[int, Any], _Slot] = {}
        self._objects: list[tuple[Any, str]] = [(cls, "") for cls in self.classes]
        self._members: dict[type, list[_Slot]] = {}
        for root in self.roots:
            self._follow(root, "a setting")
        before = None
        while before != (before := (len(self.names), len(self._objects))):
            for holder, label in list(self._objects):
                self._class(holder) if isinstance(holder, type) else self._object(holder, label)
        members = [slot for slots in self._members.values() for slot in slots]
        self.methods = (*{*AROUND, *(slot.key for slot in members if _is_code(slot.value))},)
        self._traceable = [s for s in (*members, *self._slots.values()) if _is_traceable(s)]
        _by_serial[self.serial] = self
        self._renew_watch()

    def change(self) -> str:
        """Names something that is no longer the same. torch.compile guards on what it reads."""
        if is_dynamo_compiling():
            return _changed(self._traceable) or _change_when_traced(self.serial)
        if self.watch is not None and self.watch.holds():
            return ""
        for cls, old in self._members.items():
            for then, now in itertools.zip_longest(old, _members(cls, self.names)):
                if not (then and now and then.key == now.key and _is_same(then.value, now.value)):
                    gone = then if then and not _is_same(then.value, _read(then)) else None
                    return (gone or now or then).label
        if not (label := _changed(self._slots.values())):
            self._renew_watch()  # What changed does not matter.
        return label

    def _renew_watch(self) -> None:
        slots = [slot._replace(value=_read(slot)) for slot in self._slots.values()]
        self.watch = backends.extension and backends.extension.Watch(
            [*self._members], slots, [*self.names]
        )

    def _class(self, cls: type) -> None:
        self._members[cls] = _members(cls, self.names)
        shipped = [base for base in cls.__mro__[:-1] if _package(base.__module__) in _SHIPPED]
        for base, name, value, label in self._members[cls]:
            if self._reads_strangers or not _is_code(value) or _is_shipped(value, name, base):
                self._follow(value, label, is_method=True)
                continue
            # A subclass may add methods of any name, since no shipped code calls them.
            is_added = type(value) is FunctionType and not any(hasattr(b, name) for b in shipped)
            if not is_added or shipped == [nn.Module]:
                self._stop(cls, name, value, label)

    def _stop(self, cls: type | None, name: str, value: Any, label: str) -> None:
        self.strangers.setdefault(cls, {})[name] = label
        if isinstance(value, FunctionType):  # It may get its own code back.
            self._note(value, "__code__", label)

    def _object(self, holder: Any, label: str, names: Iterable[str] = ()) -> None:
        is_deep = not (isinstance(holder, ModuleType) and _is_opaque(holder.__name__))
        for name in vars(holder).keys() & (names or self.names):
            self._note(holder, name, f"{label}.{name}", names, is_deep)

    def _note(
        self, owner: Any, key: Any, label: str, names: Any = (), is_deep: bool = True
    ) -> None:
        """A module's attributes count if they are among `names`."""
        value = _read(_Slot(owner, key, None, label))
        is_new = (id(owner), key) not in self._slots or isinstance(owner, dict)
        self._slots[id(owner), key] = _Slot(owner, key, value, label)
        if isinstance(value, ModuleType) and names and is_new:
            self._object(value, label, names)
        elif callable(value) and not self._reads_strangers and not _is_shipped(value, key):
            self._stop(None, key, value, label)
        elif is_deep or isinstance(value, FunctionType):
            self._follow(value, label)

    def _follow(self, value: Any, label: str, is_method: bool = False) -> None:
        if isinstance(value, (*SCALARS, ModuleType)) or id(value) in self._seen:
            self.sizes.update([value] if type(value) is int else ())
            return self.names.update([value] if type(value) is str else ())
        self._seen[id(value)] = value
        if isinstance(value, FunctionType):
            self._function(value, is_method)
        elif isinstance(value, _HOLDERS):
            for name in ("__func__", "__self__", "fget", "func", "args", "keywords"):
                self._follow(getattr(value, name, None), label, is_method)
        elif isinstance(value, tuple | frozenset):
            for item in value:
                self._follow(item, label)
        elif isinstance(value, dict | list):
            for key in (None, *(value if isinstance(value, dict) else range(len(value)))):
                self._note(value, key, label)
        elif isinstance(value, Tensor | np.ndarray | Mapping | set) or _has_slots(value):
            self.blind_spot = f"{label}, a {type(value).__name__}"
        elif isinstance(value, type):
            self._objects += [(value, label)] * (_package(value.__module__) not in _SHIPPED)
        elif hasattr(value, "__dict__") and self._reads_strangers:
            self._objects += [(value, label), (type(value), label)]

    def _function(self, function: FunctionType, is_method: bool) -> None:
        scope, label = function.__globals__, function.__qualname__
        for name in ("__code__", "__defaults__")[: 1 + bool(function.__defaults__)]:
            self._note(function, name, label)
        home = str(scope.get("__name__"))
        is_deep = not _is_opaque(home)
        if is_deep and _is_library(function):
            homes = {_package(base.__module__) for cls in self.classes for base in cls.__mro__}
            is_deep = _package(home) in {"tsfast", *homes}
        for cell in function.__closure__ or ():
            value = _read(_Slot(cell, "cell_contents", None, ""))
            if isinstance(value, FunctionType):  # A decorator's, for one.
                self._slots[id(cell), ""] = _Slot(cell, "cell_contents", value, "a variable")
                self._follow(value, label, is_method)
            elif is_deep and not isinstance(value, type):
                self._note(cell, "cell_contents", "a variable")
        is_read = is_deep or (is_method and not hasattr(function, "__wrapped__"))
        for body in _bodies(function.__code__) if is_read else ():
            self.bodies += [body] * (_package(home) not in _SHIPPED)
            constants = torch_private.tree_leaves(body.co_consts)
            self.names.update(body.co_names, [c for c in constants if type(c) is str])
            for name in scope.keys() & body.co_names:
                self._note(scope, name, f"the global {name}", body.co_names, is_deep)


@torch_private.constant_while_compiling
def _change_when_traced(serial: int) -> str:
    return str(_by_serial[serial].change())


def _read(slot: _Slot) -> Any:
    owner, key = slot.owner, slot.key
    if key is None:
        return len(owner)
    if isinstance(owner, dict):
        return owner.get(key, ...)
    try:
        return owner[key] if isinstance(owner, list) else getattr(owner, key, ...)
    except (IndexError, ValueError):  # The second is for an empty cell.
        return ...


def _is_same(a: Any, b: Any) -> bool:
    return (isinstance(a, SCALARS) and type(a) is type(b) and bool(a == b)) or a is b


def _changed(slots: Iterable[_Slot]) -> str:
    for slot in slots:
        if not _is_same(slot.value, _read(slot)):
            return slot.label
    return ""


def _is_traceable(slot: _Slot) -> bool:
    value = slot.value
    is_plain = isinstance(value, FunctionType) and not hasattr(value, "__wrapped__")
    return isinstance(value, SCALARS) or (is_plain and _package(value.__module__) not in _SHIPPED)


def _members(cls: type, names: set[str]) -> list[_Slot]:
    """Of every base, since `super()` may reach any. Tracers patch `Module` itself."""
    return [
        _Slot(base, name, vars(base)[name], f"{base.__name__}.{name}")
        for base in cls.__mro__
        if base not in (nn.Module, object)
        for name in sorted(vars(base).keys() & names)
    ]


def _is_shipped(value: Any, name: str, owner: type | None = None) -> bool:
    """Whether it is the function that PyTorch or tsfast defined under this name."""
    own = str(getattr(value, "__qualname__" if owner else "__name__", None)).removeprefix("fft_")
    if own != (f"{owner.__qualname__}.{name}" if owner else name):
        return False
    if not isinstance(value, FunctionType):
        return owner is None
    body = value.__code__
    is_own = hasattr(value, "__wrapped__") or body.co_qualname == value.__qualname__
    is_ours = _package(value.__globals__.get("__name__")) in _SHIPPED
    return is_own and is_ours and _first_code.setdefault(value, body) is body


def _is_code(value: Any) -> bool:
    return callable(value) or hasattr(value, "__get__")


def _is_library(function: FunctionType) -> bool:
    file = function.__code__.co_filename
    return "-packages" in file or file.startswith(("<frozen", sysconfig.get_path("stdlib")))


def _has_slots(value: Any) -> bool:
    return not callable(value) and bool(getattr(type(value), "__slots__", ()))


def _is_opaque(module: str) -> bool:
    """Whether its functions are taken as they are, and not read."""
    return f"{module}.".startswith(_OPAQUE)


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _bodies(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _bodies(constant)
