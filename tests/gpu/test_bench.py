"""`tsfast bench` on a GPU."""

import json
from functools import partial

import pytest
import torch
from tsfast.kernels import decompose

from tests.processes import command
from tsfast import models
from tsfast._runtime.fused import OPS
from tsfast.cli import _timing, _workloads
from tsfast.cli.bench import bench


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    for name, value in dict(WARM_UP=1, ROUNDS=1, ROUND_SECONDS=0).items():
        monkeypatch.setattr(_timing, name, value)
    monkeypatch.setattr(_workloads, "CALLS", {})
    steps = {"SCINet": (models.SCINet, (2, 4, 2, 1), {"levels": 1})}
    monkeypatch.setattr(_workloads, "STEPS", steps)
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))


def test_an_op_and_a_step_are_timed_in_every_way(capfd, second):
    command("bench", "--device", "cuda:1", "--only", "decompose,SCINet", "--json")
    report = json.loads(capfd.readouterr().out)
    assert "compute capability" in report["device"] and [*report["rows"]] == ["decompose", "SCINet"]
    for row in report["rows"].values():
        assert (row["check"], row["notes"]) == ("ok", [])
        assert len(row["microseconds"]) == 6 and min(row["microseconds"].values()) > 0


def test_a_graph_is_what_is_timed_in_a_graph(mock):
    with mock.watched() as work:
        bench(only="decompose", compiles=False)
    assert [own.name for own in work].count("graph") == 2 * 3


def test_a_wrong_kernel_fails_the_report_and_the_rest_is_still_timed(monkeypatch, capfd):
    right = decompose.backward
    monkeypatch.setattr(decompose, "backward", lambda a, *rest: right(a._replace(window=7), *rest))
    with pytest.raises(RuntimeError, match=r"the check failed for decompose$"):
        bench(only="decompose,instance_norm", compiles=False)
    lines = capfd.readouterr().out.splitlines()
    assert "decompose: decompose does not match its reference" in lines
    assert any(line.split()[:3] == ["instance_norm", "2x12x3", "ok"] for line in lines)


def test_a_way_that_fails_is_noted(monkeypatch, capfd):
    monkeypatch.setattr(torch, "compile", lambda *_, **__: 1 / 0)
    bench(only="decompose")
    assert "decompose: compiled: ZeroDivisionError" in capfd.readouterr().out


def test_the_checks_reach_every_kernel(mock, monkeypatch):
    from tsfast.kernels._launcher import Launch

    from tests.simulated.test_compilation import every_kernel

    reached, runner = set(), Launch.runner
    monkeypatch.setattr(Launch, "runner", lambda own: reached.add(own.name) or runner(own))
    monkeypatch.setattr(_timing, "microseconds", lambda *_: 1.0)
    monkeypatch.setattr(_timing, "in_a_graph", lambda work: work)
    monkeypatch.setattr(_workloads, "both_passes", lambda *_: lambda: None)
    bench(only=",".join(name for name, op in OPS.items() if op.has_triton_kernel), compiles=False)
    assert reached == set(every_kernel())
