"""A release of PyTorch may drop any private name."""

import ast
import re
import sys
from pathlib import Path

import pytest

from tests.processes import python

ROOT = Path(__file__).parents[1]
HOME = ROOT / "tsfast" / "_runtime" / "torch_private.py"
LOOKED_UP = r"""_found\(\s*f?"(?:[\w.]*\.)?(\w+)(?:\{name\})?["]"""
NAMES = {*re.findall(LOOKED_UP, HOME.read_text())} - {"_global", "co_names"} | {
    *("_forward_hooks", "_backward_pre_hooks", "_modules", "_parameters", "_buffers"),
    *("_current_level", "_version", "recompute_fn", "_backward_cls", "_compiled_call_impl"),
}
EACH_RENAMED = """
import importlib.machinery, os, re, sys, traceback, warnings, torch
import torch._dynamo, torch.fx.experimental.symbolic_shapes

def trial(name):
    loader = importlib.machinery.SourceFileLoader
    get_code = loader.get_code

    def renamed(self, module):
        if not module.endswith("torch_private"):
            return get_code(self, module)
        source = re.sub(rf'(?<=[."]){name}\\b', "gone", self.get_source(module))
        return compile(source, self.path, "exec")

    loader.get_code = renamed
    with warnings.catch_warnings(record=True, action="always") as said:
        import tsfast
        from standins.upstream import TslibTree
        from tsfast.training.loop import _new_adam

        torch.manual_seed(0)
        tree, x = TslibTree(2, 0), torch.randn(2, 8, 2)
        model = torch.nn.Sequential(tree, tsfast.models.AdaWaveNet(8, 4, 2, levels=1, d_model=8))
        optimizer = _new_adam([*tsfast.accelerate(model).eval().parameters()])
        steps = [tsfast.fused_step(own, optimizer, "mse") for own in (model, model[1])]
        for step in steps * 2:
            loss = step(x, torch.zeros(2, 4, 2))
    print(name, len(said), float(loss.detach()), flush=True)

for name in NAMES:
    if os.fork() == 0:
        try:
            trial(name)
        except BaseException:
            traceback.print_exc(file=sys.stdout)
        finally:
            sys.stdout.flush()
            os._exit(0)
    os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_without_any_one_of_them_results_are_right_after_one_warning_at_most():
    names = ["nothing", *sorted(NAMES)]
    printed = python(f"NAMES = {names}\n{EACH_RENAMED}", OMP_NUM_THREADS="1")
    rows = [line.split() for line in printed.splitlines()]
    assert len(names) > 30 and [row[0] for row in rows] == names, printed
    for name, warnings, loss in rows:
        assert int(warnings) <= (name != "nothing"), name
        assert float(loss) == pytest.approx(float(rows[0][2]), rel=1e-3), name


def test_no_other_file_has_one():
    """A private attribute is ours if our own source defines it."""
    sources = [*(ROOT / "tsfast").rglob("*.py"), *(ROOT / "kernels").rglob("*.py")]
    nodes = [
        node for path in sources if path != HOME for node in ast.walk(ast.parse(path.read_text()))
    ]
    defined = {"_replace", "_fields", "_asdict", "_getframe", "_tsfast_adapter"}
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            defined.add(getattr(node, "id", None) or getattr(node, "attr", None))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch"):
            used |= {*node.module.split("."), *(alias.name for alias in node.names)}
    assert not {name for name in used - defined if re.match("_[^_]", name)}
