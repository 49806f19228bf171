"""What `auto` does on a GPU: the check of each kernel, and each way into the fallback."""

import json
import warnings

import pytest
import torch
from tsfast.kernels import _launcher, decompose, sci_tree

import cases
import tsfast
from cases import OPS
from cases.parity import assert_parity, results
from tsfast import backends, ops
from tsfast._runtime import fused, variants
from tsfast.cli.inspection import info

pytestmark = pytest.mark.filterwarnings("error::tsfast.backends.FallbackWarning")
each_direction = pytest.mark.parametrize("direction", ["forward", "backward"])
WITH_KERNELS = [name for name, op in fused.OPS.items() if op.has_triton_kernel]


@pytest.fixture
def checks(monkeypatch):
    done, run = [], variants._by_kernels

    def by_kernels(call, *rest):
        done.append((call.op.name, "backward" if call.incoming else "forward"))
        return run(call, *rest)

    monkeypatch.setattr(variants, "_by_kernels", by_kernels)
    return done


def assert_right(call):
    assert_parity(call, [tensor.cuda() for tensor in call.tensors])


def randn(*shape):
    return torch.randn(shape).cuda()


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_right_kernels_pass_their_checks(name, checks):
    assert_right(OPS[name].build(3, **OPS[name].tiny or OPS[name].small[0]))
    assert checks == [(name, "forward"), (name, "backward")]


@pytest.mark.parametrize("compiled", [False, True])
def test_each_variant_is_checked_once_and_the_random_state_stays(checks, compiled):
    def function(x):
        return ops.decompose(x, 3)[0]

    inputs = [randn(3, 5, 3), randn(5, 9, 3), randn(2, 5, 4)]
    inputs += [inputs[0].bfloat16(), inputs[0].mT]
    states, counts = (torch.get_rng_state(), torch.cuda.get_rng_state()), []
    torch.compiler.reset()
    run = torch.compile(function, fullgraph=True, backend="aot_eager") if compiled else function
    for x in inputs:
        with torch.inference_mode(not compiled), torch.autocast("cuda"):
            run(x)
        counts.append(len(checks))
    assert counts == [1, 1, 2, 3, 4] and all(backends.verdicts.values())
    torch.testing.assert_close((torch.get_rng_state(), torch.cuda.get_rng_state()), states)


@each_direction
def test_a_variant_that_is_wrong_gives_way_to_the_reference(monkeypatch, direction):
    right = getattr(decompose, direction)

    def wrong_in_vectors(args, *rest):
        return right(args._replace(window=args.window + 2 * (args.x.shape[2] == 4)), *rest)

    monkeypatch.setattr(decompose, direction, wrong_in_vectors)
    assert_right(cases.decompose(3, 9, 3, 3))
    with pytest.warns(backends.FallbackWarning, match="decompose does not match its reference"):
        assert_right(cases.decompose(3, 9, 4, 3))
    assert backends.select("decompose", randn(1)) == "reference"


@each_direction
def test_a_kernel_that_does_not_compile_gives_way_too(monkeypatch, direction):
    runner = _launcher.Launch.runner

    def broken(launch):
        return 1 / 0 if direction in launch.name else runner(launch)

    monkeypatch.setattr(_launcher.Launch, "runner", broken)
    with pytest.warns(backends.FallbackWarning, match="failed to compile or run.*ZeroDivision"):
        assert_right(cases.sci_tree(3, 8, 2, 2, 1, dropout=0.25))


def test_a_pass_that_has_begun_ends_on_the_reference_if_its_op_fails_meanwhile():
    call = cases.sci_tree(3, 8, 2, 2, 1, dropout=0.25)
    tensors = [tensor.cuda().requires_grad_() for tensor in call.tensors]
    expected, incoming = results(call, tensors)
    outputs = call(*tensors)
    backends.verdicts["sci_tree", tensors[0].device] = False
    grads = torch.autograd.grad(outputs, tensors, incoming)
    torch.testing.assert_close([grad.cpu() for grad in grads], expected[1:])


def test_a_shape_beyond_the_kernels_and_a_missing_triton_give_way(monkeypatch):
    with pytest.warns(backends.FallbackWarning, match="covariance_sample"):
        assert_right(cases.covariance_sample(2, 65, 2))
    monkeypatch.setattr(backends, "_HAS_TRITON", False)
    with pytest.warns(backends.FallbackWarning, match="Triton is not installed"):
        assert_right(cases.decompose(3, 9, 3, 3))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fault", [None, "forward", "backward"])
def test_under_tf32_right_kernels_pass_and_wrong_ones_do_not(seed, fault, tf32, monkeypatch):
    torch.manual_seed(seed)
    call = cases.sci_tree(2, 4, 16, 16, 1, (3, 1), dropout=0.25)
    if fault:
        right = getattr(sci_tree, fault)
        monkeypatch.setattr(
            sci_tree, fault, lambda args, *rest: right(args._replace(dropout=0.32), *rest)
        )
    with warnings.catch_warnings(action="ignore"):
        results(call, [tensor.cuda() for tensor in call.tensors])
    assert list(backends.verdicts.values()) == [fault is None]


def test_zeros_prove_nothing(checks):
    for batch in (2, 3):
        ops.decompose(torch.zeros(batch, 5, 3, device="cuda"), 3)
    assert len(checks) == 2


def test_a_first_call_in_a_graph_capture_says_what_it_does(launches):
    x = randn(2, 5, 3)
    with (
        pytest.warns(backends.FallbackWarning, match="once before the capture"),
        torch.cuda.graph(torch.cuda.CUDAGraph()),
    ):
        ops.decompose(x, 3)
    assert not launches
    ops.decompose(x, 4)
    with (
        pytest.warns(UserWarning, match="has not checked.*once before the capture"),
        torch.cuda.graph(torch.cuda.CUDAGraph()),
    ):
        ops.decompose(x.half(), 3)


def test_without_the_extension_launches_are_still_recorded_once(monkeypatch):
    monkeypatch.setattr(backends, "extension", None)
    call = cases.decompose(3, 9, 3, 3)
    assert_right(call)
    monkeypatch.setattr(_launcher.Launch, "__init__", None)
    assert_right(call)


def test_ops_that_lose_are_left_to_pytorch_unless_forced(launches, capsys):
    def names():
        launches.clear()
        ops.time_convolution(ops.dropout(randn(2, 700, 3), 0.5), randn(2, 3, 3))
        return {name for name, _ in launches}

    assert names() == {"time_convolution"}
    with tsfast.use_backend("triton"):
        assert names() == {"dropout", "time_convolution"}
    info(as_json=True)
    choices = json.loads(capsys.readouterr().out)["auto_on_a_gpu"]
    left = {name for name, choice in choices.items() if choice.startswith("reference (")}
    assert left == {"dropout"} and choices["sci_tree"] == "triton"


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("sci_tree", lambda: cases.sci_tree(1, 2, 129, 2, 1)),
        ("mlp", lambda: cases.mlp(1, 1, (600, 2))),
        ("time_linear", lambda: cases.time_linear(1, 400, 1, 2, extras=())),
        ("time_convolution", lambda: cases.time_convolution(1, 2, 2, 200)),
        ("encoder_layer", lambda: cases.encoder_layer(1, 33, 1, 2, 2)),
        ("parity_spectral_mix", lambda: cases.parity_spectral_mix(1, 2, 1, 33)),
        ("cholesky_sample", lambda: cases.cholesky_sample(1, 33, 9, 1)),
        ("covariance_sample", lambda: cases.covariance_sample(1, 33, 1)),
    ],
)
def test_auto_leaves_to_pytorch_the_sizes_at_which_that_is_faster(name, build, launches):
    call = build()
    assert_right(call)
    assert (name, "forward") not in launches
    with tsfast.use_backend("triton"), torch.no_grad():
        call(*(tensor.cuda() for tensor in call.tensors))
    assert (name, "forward") in launches
