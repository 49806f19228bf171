"""Whole models: a training step, and inference on one window."""

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import tsfast
from benchmarks import alternatives, machine, passes, workloads

WAYS = ["fused", "reference", "compiled"]
INFERRED = [*workloads.MODELS][::2]


@pytest.fixture(autouse=True)
def nothing_compiled():
    torch.compiler.reset()


def limit_seconds(device, case, training):
    """The plain model's products at the FMA peak, after a check that both forecast alike."""
    model, x, _ = workloads.model_and_batch(device, case)
    x = x if training else x[:1]
    with torch.no_grad():
        fused = model.eval()(x)
        with tsfast.use_backend("reference"):
            passes.assert_close([fused], [model(x)])
            with FlopCounterMode(display=False) as counter:
                model.train(training)(x)
    return (3 if training else 1) * counter.get_total_flops() / machine.peak_flops(device)


@pytest.mark.parametrize("way", ["one call", *WAYS])
@pytest.mark.parametrize("case", workloads.MODELS)
def test_training_step(case, way, timed, device):
    facts = {"limit_seconds": limit_seconds(device, case, True)} if way == "fused" else {}
    memory = None if way == "compiled" else (workloads.model_step, case, way)
    step = workloads.model_step(device, case, way)
    timed(step, f"training step: {case}", way, memory=memory, seconds=1, **facts)


@pytest.mark.parametrize("way", alternatives.STEPS)
def test_another_scinet(way, timed, on_cpu_only):
    case = next(iter(workloads.MODELS))
    model, x, y = workloads.model_and_batch("cpu", case)
    step, forecast = alternatives.STEPS[way](model, x, y)
    passes.assert_close([forecast], [model.eval()(x)])
    timed(step, f"training step: {case}", way, seconds=1)


@pytest.mark.parametrize("way", alternatives.ENGINES)
@pytest.mark.parametrize("case", INFERRED)
def test_another_engine(case, way, timed, on_cpu_only):
    model, x, _ = workloads.model_and_batch("cpu", case)
    if case.startswith("SCA-Net") and way != "ONNX Runtime":
        pytest.skip("AOTInductor fails to compile this model, and OpenVINO gets it wrong")
    run = alternatives.ENGINES[way](model.eval(), x[:1].clone())
    passes.assert_close([torch.as_tensor(run())], [model(x[:1])])
    timed(run, f"inference at batch 1: {case.rpartition(',')[0]}", way, seconds=0.5)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", INFERRED)
def test_inference(case, way, timed, device):
    facts = {"limit_seconds": limit_seconds(device, case, False)} if way == "fused" else {}
    run = workloads.model_inference(device, case, way)
    with torch.inference_mode(), tsfast.use_backend("auto" if way == "fused" else "reference"):
        timed(run, f"inference at batch 1: {case.rpartition(',')[0]}", way, seconds=0.5, **facts)
