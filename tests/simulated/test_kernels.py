"""The compiled sm_80 code gives the reference's results, and does nothing that is undefined."""

import re

import pytest
import torch
import triton
from tsfast.kernels import _common, _launcher, _linear

import cases
import tsfast
from cases.parity import assert_parity, results
from tests.simulated.test_compilation import IS_OLD_TRITON, every_kernel

NORMALISED, TWO_LAYER = ("normalised",) * 2, ("two-layer",) * 2
CALLS = {
    "narrow tree": lambda: cases.sci_tree(2, 21, 7, 9, 2, dropout=0.25),
    "shallow tree": lambda: cases.sci_tree(3, 8, 2, 2, 1),
    "depthwise tree": lambda: cases.sci_tree(2, 133, 1, 8, 2, (4, 2), 2, coupling="additive"),
    "wide tree": lambda: cases.sci_tree(2, 5, 33, 17, 1, (2, 3), dropout=0.25),
    "split": lambda: cases.lifting_split(2, 300, 7, NORMALISED),
    "split on chip": lambda: cases.lifting_split(2, 24, 7, NORMALISED),
    "merge": lambda: cases.lifting_merge(2, 80, 12, TWO_LAYER),
    "decompose": lambda: cases.decompose(3, 70, 21, 37),
    "instance_norm": lambda: cases.instance_norm(2, 70, 21),
    "long norm": lambda: cases.instance_norm(1, 1030, 8),
    "shuffle": lambda: cases.segment_shuffle(2, 141, 7, [4, 8, 16]),
    "dense": lambda: cases.cholesky_sample(3, 16, 16, 2),
    "rank one": lambda: cases.cholesky_sample(2, 400, 1, 9),
    "low rank": lambda: cases.cholesky_sample(1, 65, 4, 9),
    "covariance": lambda: cases.covariance_sample(3, 13, 2),
    "narrow spectra": lambda: cases.parity_spectral_mix(9, 12, 2, 4),
    "wide spectra": lambda: cases.parity_spectral_mix(33, 6, 1, 16),
    "convolution": lambda: cases.time_convolution(2, 40, 32, 32),
    "dropout": lambda: cases.dropout(3, 100, 7, 0.3, gelu=True),
    "mlp": lambda: cases.mlp(3, 111, (9, 20, 5), ("gelu", "relu")),
    "clustered": lambda: cases.time_linear(3, 35, 7, 18, clusters=3),
    "encoder layer": lambda: cases.encoder_layer(
        2, 19, 2, 6, 20, causal=True, dropout=0.25, attention_dropout=0.25
    ),
    "step attention": lambda: cases.step_attention(2, 3, 20, 17),
    "periods": lambda: cases.adaptive_decompose(2, 70, 5, frequency="mean"),
}
IN_VECTORS = {
    "decompose": lambda: cases.decompose(3, 40, 12, 5),
    "instance_norm": lambda: cases.instance_norm(1, 1030, 8),
    "shuffle": lambda: cases.segment_shuffle(2, 40, 32, 4),
    "dropout": CALLS["dropout"],
}


@pytest.mark.parametrize("name", CALLS)
def test_parity(name, executed, monkeypatch):
    monkeypatch.setattr(triton.JITFunction, "run", None)  # The ordinary launch.
    assert_parity(CALLS[name]())
    doubles = {code for _, run in executed for code in run.opcodes if "f64" in code}
    assert not vector_accesses(executed, "mma")
    assert executed and (not doubles or name in ("shuffle", "low rank", "covariance"))


def test_those_calls_reach_every_kernel():
    from benchmarks.gpu_kernels import trace

    traces = (trace(cases.Case("", "", build))[0] for build in CALLS.values())
    assert {launch.name for launches in traces for launch in launches} == set(every_kernel())


@pytest.mark.parametrize("name", ["shuffle", "rank one"])
def test_a_launch_for_each_phase_takes_the_same_binaries(name, driver, executed, monkeypatch):
    call = CALLS[name]()
    with driver.observed(lambda launch: None):
        before = driver.launch_count
        results(call, call.tensors)
    few, binaries = driver.launch_count - before, len(driver.loaded)
    tsfast._runtime.signatures.known.clear()
    executed.clear()
    monkeypatch.setattr(_common, "sharers_for", lambda *_: 3)
    assert_parity(call)
    assert len(executed) > few and len(driver.loaded) == binaries


def test_large_products_are_pytorchs_and_their_neighbours_are_fused(executed, monkeypatch):
    monkeypatch.setattr(_linear, "LARGE_PRODUCT", 1)
    products = []
    monkeypatch.setattr(_linear, "_product", lambda a, b, y: products.append(torch.mm(a, b, out=y)))
    assert_parity(cases.mlp(2, 3, (33, 40, 32), ("gelu", "identity")))
    assert_parity(cases.encoder_layer(2, 3, 2, 16, 40, projections=3, dropout=0.25))
    assert len(products) == 3 * (2 + 6)


def vector_accesses(executed, pattern):
    return [code for _, run in executed for code in run.opcodes if re.match(pattern, code)]


@pytest.mark.parametrize("name", IN_VECTORS)
def test_aligned_rows_take_128_bit_accesses_and_others_do_not(name, executed):
    call, loads = IN_VECTORS[name](), r"ld\.global\.v4|cp\.async\.cg"
    assert_parity(call)
    assert vector_accesses(executed[:1], loads) and vector_accesses(executed, r"st\.global\.v4")
    x, *rest = call.tensors
    assert_parity(call, [torch.cat([torch.zeros(1), x.flatten()])[1:].view(x.shape), *rest])


@pytest.mark.parametrize(
    ("name", "dtype"), [("dropout", torch.bfloat16), ("instance_norm", torch.float16)]
)
def test_half_precision(name, dtype, executed):
    call = IN_VECTORS[name]()
    assert_parity(call, [tensor.to(dtype) for tensor in call.tensors])
    assert vector_accesses(executed, r"ld\.global\.v4")


def test_tf32_products_round_their_inputs(executed):
    x, weight = 1 + torch.rand(1, 64, 32), 1 + torch.rand(32, 32, 1)
    x[0, 0, 0] = torch.tensor(2**31 - 1, dtype=torch.int32).view(torch.float32)  # A GPU's NaN.
    torch.set_float32_matmul_precision("high")
    try:
        y = tsfast.ops.time_convolution(x, weight)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert vector_accesses(executed, "mma") and y[0, 0].isnan().all()
    error = (y / (x @ weight[..., 0].T) - 1)[0, 1:]
    assert error.mean().abs() < 5e-5 < error.abs().max()  # Cutting them short loses 7e-4.


def test_each_replay_of_recorded_launches_draws_a_new_mask(driver, monkeypatch):
    seeds, launches, draw = [], [], tsfast._runtime.fused.seed_tensor
    monkeypatch.setattr(
        tsfast._runtime.fused, "seed_tensor", lambda *args: seeds.append(draw(*args)) or seeds[0]
    )
    x = torch.ones(2, 50, 7, requires_grad=True)
    with driver.observed(launches.append):
        y = tsfast.ops.dropout(x, 0.5)
        (grad,) = torch.autograd.grad(y, x, torch.ones_like(y))
    for seed in (1, 2):
        seeds[0].fill_(seed)  # As the graph's own random kernel does.
        for launch in launches:
            launch.execute()
        assert torch.equal(y, tsfast.reference.dropout(x, 0.5, seed=seed)) and torch.equal(grad, y)


def test_a_known_signature_is_only_replayed(executed, monkeypatch):
    call = CALLS["decompose"]()
    assert_parity(call)
    monkeypatch.setattr(_launcher.Launch, "__init__", None)
    assert_parity(call)


def test_a_profiler_still_hears_of_each_launch(executed):
    call, names = CALLS["decompose"](), []
    results(call, call.tensors)

    def listen(launch):
        names.append(launch.get()["name"])

    triton.knobs.runtime.launch_enter_hook.add(listen)
    results(call, call.tensors)
    triton.knobs.runtime.launch_enter_hook.remove(listen)
    assert names == ["_decompose"] * 2


@pytest.mark.skipif(IS_OLD_TRITON, reason="these releases have every part, and never take it")
@pytest.mark.parametrize(
    "build",
    [
        lambda: cases.sci_tree(1, 2, 1, 1, 1, (1, 1), dropout=0.25),
        lambda: cases.lifting_merge(1, 2, 1, ("normalised", "gelu")),
        lambda: cases.segment_shuffle(1, 2, 1, [1, 2]),
        lambda: cases.decompose(1, 1, 1, 1),
    ],
)
def test_the_ordinary_launch_serves_where_triton_lacks_a_part(build, executed, monkeypatch):
    """It makes constants of the sizes that are 1."""
    monkeypatch.setattr(_launcher, "_binaries", {})
    monkeypatch.delattr(_launcher.Launch, "compiled")
    assert_parity(build())
    assert executed
