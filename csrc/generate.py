"""Writes the C++ side of `tsfast/declarations/`: a header of structs for each, and their list."""

import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from tsfast.declarations import Declaration, Field, Record, declarations

_TYPES = {
    "tensor": "Tensor",
    "int": "Index",
    "float": "double",
    "bool": "bool",
    "ints": "List<Index>",
}


def _camel(name: str) -> str:
    return "".join(word.capitalize() for word in re.split(r"[ _-]", name))


def _home(record: Record) -> str:
    return str(record.type.__module__.rpartition(".")[2])


def _records(record: Record) -> Iterator[Record]:
    """Each after those that it holds."""
    for field in record.fields:
        if field.record:
            yield from _records(field.record)
    yield record


def _member(field: Field) -> str:
    if field.choices:
        choices = ", ".join(f"k{_camel(choice)}" for choice in field.choices)
        return f"enum class {_camel(field.name)} {{ {choices} }} {field.name};"
    if field.record:
        name = f"declared::{_home(field.record)}::{field.record.type.__name__}"
        return f"{name if field.kind == 'record' else f'List<{name}>'} {field.name};"
    return f"{_TYPES[field.kind]} {field.name};"


def _before_weights(arguments: Record) -> int:
    """How many tensors lead the others. Every activation must be among them."""
    kinds = [field.role or "weight" for field in arguments.fields if field.role or field.record]
    count = kinds.index("weight") if "weight" in kinds else len(kinds)
    if "activation" in kinds[count:]:
        raise TypeError(f"{arguments.type.__module__}: activations must come before weights")
    return count


def _struct(record: Record) -> str:
    members = "".join(f"  {_member(field)}\n" for field in record.fields)
    reads = "".join(f"    from.read(this->{field.name});\n" for field in record.fields)
    name = record.type.__name__
    if name == "Arguments":
        members += f"  static constexpr Index kBeforeWeights = {_before_weights(record)};\n"
    return f"struct {name} {{\n{members}\n  void read(Reader& from) {{\n{reads}  }}\n}};\n"


def _headers(found: list[Declaration]) -> Iterator[tuple[str, str]]:
    """A record goes into the header of the module that defines it."""
    homes: dict[str, dict[type, Record]] = {}
    for declaration in found:
        for record in (*_records(declaration.arguments), declaration.outputs):
            homes.setdefault(_home(record), {})[record.type] = record
    for home, own in homes.items():
        others = {_home(inner) for record in own.values() for inner in _records(record)} - {home}
        lines = ["#pragma once", '#include "call.h"']
        lines += [f'#include "declared/{other}.h"' for other in sorted(others)]
        lines += [f"\nnamespace tsfast::declared::{home} {{\n", *map(_struct, own.values())]
        if not home.startswith("_"):
            lines.append("using Call = tsfast::Call<Arguments, Outputs>;")
        yield home, "\n".join([*lines, "}\n"])


def generate(folder: Path, kernels: Collection[str]) -> None:
    """`kernels` names those that have a C++ source. Files that would not change are left alone."""
    found = declarations()
    descriptions = {declaration.name: declaration.description() for declaration in found}
    if undeclared := set(kernels) - set(descriptions):
        raise LookupError(f"tsfast/declarations has no module for {', '.join(sorted(undeclared))}")
    rows = "".join(f" \\\n  X({name}, {json.dumps(descriptions[name])})" for name in kernels)
    files = {**dict(_headers(found)), "all": f"#define TSFAST_KERNELS(X){rows}\n"}
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        path, text = folder / f"{name}.h", f"// Generated from tsfast/declarations.\n{text}"
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
