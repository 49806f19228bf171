"""Imports point one way."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BELOW_OPS = {"_discovery", "backends", "declarations", "reference", "kernels"}
MAY_IMPORT = {
    "tsfast/declarations": set(),
    "kernels": {"declarations"},
    "tsfast/reference": {"_discovery", "declarations"},
    "tsfast/data": set(),
    "tsfast/ops": BELOW_OPS,
    "tsfast/_runtime/replay": {*BELOW_OPS, "ops"},
    "tsfast/nn": {*BELOW_OPS, "ops", "replay"},
    "tsfast/models": {*BELOW_OPS, "ops", "replay", "nn"},
    "tsfast/interop": {*BELOW_OPS, "ops", "replay", "nn", "models"},
    "tsfast/training": {*BELOW_OPS, "ops", "nn", "models", "data"},
}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(folder):
    source = "\n".join(path.read_text() for path in (ROOT / folder).rglob("*.py"))
    imported = set(re.findall(r"(?:from|import) tsfast\.(\w+)", source))
    for names in re.findall(r"from tsfast import (.*)", source):
        imported |= set(names.split(", "))
    assert imported and imported <= MAY_IMPORT[folder] | {Path(folder).name}


def test_the_benchmarks_and_the_test_tools_import_no_tests():
    for path in (*(ROOT / "benchmarks").rglob("*.py"), *(ROOT / "testing").rglob("*.py")):
        assert not re.search(r"(from|import) tests\b", path.read_text()), path
