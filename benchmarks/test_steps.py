"""Whole models: a training step, and inference on one window."""

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import tsfast
from benchmarks import machine, passes, workloads

each_way = pytest.mark.parametrize("way", ["fused", "reference", "compiled"])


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


@each_way
@pytest.mark.parametrize("case", workloads.MODELS)
def test_training_step(case, way, timed, device):
    facts = {"limit_seconds": limit_seconds(device, case, True)} if way == "fused" else {}
    memory = None if way == "compiled" else (workloads.model_step, case, way)
    step = workloads.model_step(device, case, way)
    timed(step, f"training step: {case}", way, memory=memory, seconds=1, **facts)


@each_way
@pytest.mark.parametrize("case", [*workloads.MODELS][::2])
def test_inference(case, way, timed, device):
    facts = {"limit_seconds": limit_seconds(device, case, False)} if way == "fused" else {}
    run = workloads.model_inference(device, case, way)
    timed(run, f"inference at batch 1: {case.rpartition(',')[0]}", way, seconds=0.5, **facts)
