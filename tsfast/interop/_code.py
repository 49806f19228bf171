"""What a module's Python code depends on, read from its bytecode."""

import dis
import inspect
import numbers
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any

from torch import nn

SCALARS = (numbers.Number, str, type(None))


class Code:
    """The `forward` of some classes, and the methods and helpers that it may call.

    Attributes:
        names: Every attribute's name that it mentions.
        sizes: The integers that it knows, at any of which it may take another branch.
    """

    def __init__(self, classes: Iterable[type]) -> None:
        self.names: set[str] = set()
        self.sizes: set[int] = set()
        self._attributes: dict[tuple[int, str], tuple[Any, str, Any]] = {}
        self._globals: dict[tuple[int, str], tuple[Any, str, Any]] = {}
        self._read: set[FunctionType] = set()
        for cls in classes:
            self._attribute(cls, "forward")
        self._owners, self._attribute_names, self._values = _columns(self._attributes.values())
        self._scopes, self._global_names, self._global_values = _columns(self._globals.values())

    def is_unchanged(self) -> bool:
        return [*map(getattr, self._owners, self._attribute_names)] == self._values and (
            not self._scopes
            or [*map(dict.get, self._scopes, self._global_names)] == self._global_values
        )

    def change(self) -> str:
        """Names a method, a class's attribute or a global variable that is no longer the same."""
        for owner, name, value in zip(
            self._owners, self._attribute_names, self._values, strict=True
        ):
            if getattr(owner, name) != value:
                return f"{owner.__name__}.{name}" if isinstance(owner, type) else "a variable"
        for scope, name, value in zip(
            self._scopes, self._global_names, self._global_values, strict=True
        ):
            if scope.get(name) != value:
                return f"the global {name}"
        return ""

    def _attribute(self, cls: type, name: str) -> None:
        if not hasattr(cls, name) or (name != "forward" and hasattr(nn.Module, name)):
            return
        value = getattr(cls, name)
        if isinstance(value, (*SCALARS, FunctionType)):
            self._attributes[id(cls), name] = cls, name, value
        self._value(value.fget if isinstance(value, property) else value, cls)

    def _value(self, value: Any, cls: type) -> None:
        if type(value) is int:
            self.sizes.add(value)
        function = inspect.unwrap(value) if isinstance(value, FunctionType) else None
        if not isinstance(function, FunctionType) or function in self._read:
            return
        self._read.add(function)
        if (function.__module__ or "").partition(".")[0] in ("torch", "numpy"):
            return
        for cell in function.__closure__ or ():
            if isinstance(cell.cell_contents, (*SCALARS, FunctionType)):
                self._attributes[id(cell), ""] = cell, "cell_contents", cell.cell_contents
                self._value(cell.cell_contents, cls)
        for step in _instructions(function.__code__):
            name = step.argval
            if step.opname == "LOAD_GLOBAL":
                self._global(function, name, cls)
            elif type(name) is int and step.opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
                self.sizes.add(abs(name))
            elif isinstance(name, str) and "FAST" not in step.opname:
                self.names.add(name)
                for base in cls.__mro__:  # super() may reach any of them.
                    if base is cls or (name in vars(base) and base is not nn.Module):
                        self._attribute(base, name)

    def _global(self, function: FunctionType, name: str, cls: type) -> None:
        scope = function.__globals__
        if name in scope and isinstance(value := scope[name], (*SCALARS, FunctionType)):
            self._globals[id(scope), name] = scope, name, value
            if getattr(value, "__globals__", scope) is scope:
                self._value(value, cls)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _columns(rows: Iterable[tuple[Any, str, Any]]) -> tuple[list[Any], list[str], list[Any]]:
    table = list(rows)
    return [row[0] for row in table], [row[1] for row in table], [row[2] for row in table]
