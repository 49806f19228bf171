"""What a release saved still opens, and gives the results that it gave then.

Each folder was written by the commit that it is named after. `write.py` does that.
"""

import sys
from pathlib import Path

import pytest
import torch

import tsfast
from standins import upstream

RELEASES = [path.parent for path in Path(__file__).parent.glob("*/expected.pt")]
PROGRAMS = sorted(Path(__file__).parent.glob("*/*.pt2"))
each_release = pytest.mark.parametrize("release", sorted(RELEASES), ids=lambda path: path.name)


def assert_as_released(release, name, module):
    expected = torch.load(release / "expected.pt")[name]
    outputs = module(*expected["inputs"])
    outputs = list(outputs) if isinstance(outputs, tuple) else [outputs]
    torch.testing.assert_close(outputs, expected["outputs"], rtol=1e-4, atol=1e-4)
    if expected["grads"]:
        parameters = dict(module.named_parameters())
        loss = sum(y.sin().sum() for y in outputs)
        grads = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
        got = dict(zip(parameters, grads, strict=True))
        torch.testing.assert_close(got, expected["grads"], rtol=1e-3, atol=1e-3)


@each_release
def test_the_operators_keep_their_schemas(release):
    assert tsfast.ops.__all__
    for schema in (release / "schemas.txt").read_text().splitlines():
        name = schema.removeprefix("tsfast::").partition("(")[0]
        assert str(getattr(torch.ops.tsfast, name).default._schema) == schema


@pytest.mark.parametrize("retraced", [False, True])
@pytest.mark.parametrize("path", PROGRAMS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_exported_programs(path, retraced, launches):
    assert tsfast.ops.__all__
    program = torch.export.load(path)
    if retraced:
        program = program.run_decompositions()
    assert_as_released(path.parent, path.name, program.module())
    assert launches


@each_release
@pytest.mark.parametrize("file", ["models.pickle", "swapped.pickle"])
def test_pickled_models(release, file, launches, monkeypatch):
    monkeypatch.setitem(sys.modules, "tests.interop.upstream", upstream)  # Its name at that time.
    for name, module in torch.load(release / file, weights_only=False).items():
        launches.clear()
        with tsfast.use_backend("cpu"):  # At any size.
            assert_as_released(release, name, module)
        assert launches, name
