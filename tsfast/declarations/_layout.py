"""Reads the declarations, and converts between their named form and the flat one.

The flat form is a list of tensors and a list of numbers, each in the order of declaration. Autograd
and the operators' schemas need it. A choice is its index, and records follow their number.
"""

import functools
import importlib
import pkgutil
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple


class Field(NamedTuple):
    name: str
    # "tensor", "int", "float", "bool", "choice", "ints", "record" or "records".
    kind: str
    role: str = ""  # Of a tensor.
    choices: tuple[str, ...] = ()
    record: Any = None  # A `Record`.


class Record(NamedTuple):
    type: Any
    fields: tuple[Field, ...]


class Declaration(NamedTuple):
    name: str
    arguments: Record
    outputs: Record

    def description(self) -> str:
        """The extension carries this text, to prove that it was built from these declarations."""
        return f"{_described(self.arguments)} -> {_described(self.outputs)}"


class Flat:
    """The flat form of some arguments, with each tensor's role."""

    def __init__(self, record: Record, value: Any) -> None:
        self.tensors: list[Any] = []
        self.roles: list[str] = []
        self.options: list[float] = []
        self._add(record, value)

    def _add(self, record: Record, value: Any) -> None:
        for index, field in enumerate(record.fields):
            item = value[index]
            if field.kind == "tensor":
                self.tensors.append(item)
                self.roles.append(field.role)
            elif field.kind == "record":
                self._add(field.record, item)
            elif field.kind == "records":
                self.options.append(float(len(item)))
                for one in item:
                    self._add(field.record, one)
            elif field.kind == "ints":
                self.options.extend([float(number) for number in item])
            else:
                self.options.append(float(field.choices.index(item) if field.choices else item))


def named(record: Record, tensors: Iterator[Any], options: Iterator[float]) -> Any:
    """The inverse of `Flat`. Tensors that run out are None."""
    values: list[Any] = []
    for field in record.fields:
        if field.kind == "tensor":
            values.append(next(tensors, None))
        elif field.kind == "record":
            values.append(named(field.record, tensors, options))
        elif field.kind == "ints":
            values.append(tuple(map(int, options)))
        elif (number := next(options, None)) is None:
            raise ValueError(f"the options end before {field.name}")
        elif field.kind == "records":
            values.append(tuple(named(field.record, tensors, options) for _ in range(int(number))))
        elif field.kind == "choice":
            values.append(field.choices[int(number)])
        else:
            values.append(_NUMBERS[field.kind](number))
    return record.type(*values)


def tensor_names(record: Record, prefix: str = "") -> list[str] | None:
    """Or None, if their number varies."""
    names = []
    for field in record.fields:
        if field.kind == "tensor":
            names.append(prefix + field.name)
        elif field.record is not None:
            inner = tensor_names(field.record, f"{prefix}{field.name}_")
            if inner is None or field.kind == "records":
                return None
            names += inner
    return names


@functools.cache
def declaration(name: str) -> Declaration:
    module = importlib.import_module(f"{__package__}.{name}")
    return Declaration(name, _record(module.Arguments, outermost=True), _record(module.Outputs))


def declarations() -> list[Declaration]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [declaration(module.name) for module in modules if not module.name.startswith("_")]


_NUMBERS = {"int": int, "float": float, "bool": bool}


def _record(kind: Any, outermost: bool = False) -> Record:
    fields = tuple(_field(kind, name, hint) for name, hint in kind.__annotations__.items())
    for field in fields[:-1] if outermost else fields:
        if field.kind == "ints":
            raise TypeError(f"{kind.__module__}: {field.name} must be the last field of Arguments")
    return Record(kind, fields)


def _field(owner: type, name: str, hint: Any) -> Field:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    tensor = parts[0] if parts[1:] == (type(None),) else hint
    if typing.get_origin(tensor) is typing.Annotated:
        return Field(name, "tensor", role=tensor.__metadata__[0])
    if hint in _NUMBERS.values():
        return Field(name, hint.__name__)
    if origin is Literal:
        return Field(name, "choice", choices=parts)
    if hasattr(hint, "_fields"):
        return Field(name, "record", record=_record(hint))
    if origin is tuple and parts == (int, ...):
        return Field(name, "ints")
    if origin is tuple and parts[1:] == (...,) and hasattr(parts[0], "_fields"):
        return Field(name, "records", record=_record(parts[0]))
    raise TypeError(f"{owner.__module__}: a kernel cannot take {name} of type {hint}")


def _described(record: Record) -> str:
    def described(field: Field) -> str:
        detail = _described(field.record) if field.record else "|".join(field.choices)
        return f"{field.name}: {field.role or field.kind} {detail}".strip()

    return f"({', '.join(map(described, record.fields))})"
