"""What `auto` does on a GPU, with Triton's interpreter in its place."""

import json
import warnings

import pytest
import torch

pytest.importorskip("triton")

from tsfast.kernels import decompose

import tsfast
from cases import OPS
from cases.parity import assert_parity
from tsfast import backends, ops
from tsfast.cli.inspection import info
from tsfast.ops import _fused, _variants
from tsfast.training.loop import seed_generators

WITH_KERNELS = [name for name, op in _fused.OPS.items() if not isinstance(op, _fused.Block)]


@pytest.fixture(autouse=True)
def checks(monkeypatch, triton_runs):
    """Makes `auto` pick Triton, and lists the checks that it runs."""
    if torch.cuda.is_available():
        pytest.skip("it stands in for a GPU")
    done, run = [], _variants._by_kernels

    def by_kernels(call, saves):
        done.append((call.op.name, "backward" if call.incoming else "forward"))
        return run(call, saves)

    monkeypatch.setattr(backends, "_fused_backend", lambda x: "triton")
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(backends, "verdicts", {})
    monkeypatch.setattr(_variants, "_passed", set())
    monkeypatch.setattr(_variants, "_by_kernels", by_kernels)
    return done


@pytest.mark.filterwarnings("error::tsfast.backends.FallbackWarning")
@pytest.mark.parametrize("name", WITH_KERNELS)
def test_right_kernels_pass_their_checks(name, checks):
    assert_parity(OPS[name].build(3, **OPS[name].tiny or OPS[name].small[0]))
    assert checks == ([] if name == "time_convolution" else [(name, "forward"), (name, "backward")])


@pytest.mark.parametrize("compiled", [False, True])
def test_each_variant_is_checked_once_and_the_random_state_stays(checks, compiled):
    def function(x):
        return ops.decompose(x, 3)[0]

    inputs = [torch.randn(3, 5, 3), torch.randn(5, 9, 3), torch.randn(2, 5, 4)]
    inputs += [inputs[0].bfloat16(), inputs[0].mT]
    state, counts = torch.get_rng_state(), []
    torch.compiler.reset()
    run = torch.compile(function, fullgraph=True, backend="aot_eager") if compiled else function
    for x in inputs:
        with torch.inference_mode(not compiled), torch.autocast("cpu"):
            run(x)
        counts.append(len(checks))
    assert counts == [1, 1, 2, 3, 4] and all(backends.verdicts.values())
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_a_variant_that_is_wrong_gives_way_to_the_reference(monkeypatch, direction):
    right = getattr(decompose, direction)

    def wrong_in_vectors(args, *rest):
        return right(args._replace(window=args.window + 2 * (args.x.shape[2] == 4)), *rest)

    monkeypatch.setattr(decompose, direction, wrong_in_vectors)
    with warnings.catch_warnings(action="error", category=backends.FallbackWarning):
        assert_parity(OPS["decompose"].build(3, 9, 3, 3))
    with pytest.warns(backends.FallbackWarning, match="decompose does not match its reference"):
        assert_parity(OPS["decompose"].build(3, 9, 4, 3))
    assert backends.select("decompose", torch.ones(1)) == "reference"


def test_a_kernel_that_does_not_compile_gives_way_too(monkeypatch):
    monkeypatch.setattr("tsfast.kernels._launcher.Launch.runner", lambda _: 1 / 0)
    with pytest.warns(backends.FallbackWarning, match="failed to compile or run.*ZeroDivision"):
        assert_parity(OPS["decompose"].build(3, 9, 3, 3))


def test_zeros_prove_nothing(checks):
    for batch in (2, 3):
        ops.decompose(torch.zeros(batch, 5, 3), 3)
    assert len(checks) == 2


def test_a_first_call_in_a_graph_capture_says_what_it_does(monkeypatch, launches):
    x = torch.randn(2, 5, 3)
    with monkeypatch.context() as patch:
        patch.setattr(backends, "is_capturing", lambda device: True)
        with pytest.warns(backends.FallbackWarning, match="once before the capture"):
            ops.decompose(x, 3)
    assert not launches
    ops.decompose(x, 4)
    monkeypatch.setattr(backends, "is_capturing", lambda device: True)
    with pytest.warns(UserWarning, match="has not checked.*once before the capture"):
        ops.decompose(x.half(), 3)


def test_ops_that_lose_are_left_to_pytorch_unless_forced(launches, capsys):
    def names():
        launches.clear()
        ops.time_convolution(ops.dropout(torch.randn(2, 700, 3), 0.5), torch.randn(2, 3, 3))
        return {name for name, _ in launches}

    assert names() == set()
    with tsfast.use_backend("triton"):
        assert names() == {"dropout", "time_convolution"}
    info(as_json=True)
    choices = json.loads(capsys.readouterr().out)["auto_on_a_gpu"]
    left = {name for name, choice in choices.items() if choice.startswith("reference (")}
    assert left == {"dropout", "time_convolution"} and choices["sci_tree"] == "triton"


def test_a_run_reseeds_its_own_device_alone(monkeypatch):
    calls = []
    monkeypatch.setattr(torch.cuda, "_exchange_device", lambda index: calls.append(index))
    monkeypatch.setattr(torch.cuda, "_maybe_exchange_device", lambda index: None)
    monkeypatch.setattr(torch.cuda, "manual_seed", lambda seed: calls.append("one"))
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: calls.append("all"))
    seed_generators(5, torch.device("cuda:1"))
    assert calls == [1, "one"]
