"""Imports point one way."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BELOW_OPS = {"_runtime", "backends", "declarations", "reference"}
MAY_IMPORT = {
    "declarations": set(),
    "data": set(),
    "kernels": {"declarations"},
    "_runtime": {"backends", "declarations"},
    "reference": {"_runtime", "declarations"},
    "ops": BELOW_OPS,
    "nn": {*BELOW_OPS, "ops"},
    "models": {*BELOW_OPS, "ops", "nn"},
    "interop": {*BELOW_OPS, "ops", "nn", "models"},
    "stepping": {"_runtime", "backends"},
    "training": {*BELOW_OPS, "ops", "nn", "models", "data", "stepping"},
}


def name_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts if parts[0] == "tsfast" else ("tsfast", *parts)).removesuffix(".__init__")


FILES = {
    name_of(path): path for top in ("tsfast", "kernels") for path in (ROOT / top).rglob("*.py")
}


def imported_by(path):
    """Also within functions, and for type checkers."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            whole = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in FILES else node.module for name in whole)


# The top package loads its parts on first use.
IMPORTS = {name: {*imported_by(path)} & FILES.keys() - {"tsfast"} for name, path in FILES.items()}


def package(name):
    parts = name.split(".")
    return parts[1] if len(parts) > 1 else ""


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    found = {package(other) for name in FILES if package(name) == layer for other in IMPORTS[name]}
    assert found and found <= MAY_IMPORT[layer] | {layer}


def test_there_is_no_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_private_files_stay_in_their_package():
    for name, others in IMPORTS.items():
        for other in others:
            home, _, file = other.rpartition(".")
            is_own = name == home or name.startswith(f"{home}.")
            is_top = home == "tsfast" and name.count(".") > 1 and other != "tsfast._runtime"
            assert not file.startswith("_") or (is_own and not is_top), (name, other)


def test_ops_holds_only_ops():
    assert [path.name for path in (ROOT / "tsfast" / "ops").glob("_*.py")] == ["__init__.py"]


def test_the_benchmarks_and_the_test_tools_import_no_tests():
    for path in (*(ROOT / "benchmarks").rglob("*.py"), *(ROOT / "testing").rglob("*.py")):
        assert not re.search(r"(from|import) tests\b", path.read_text()), path
