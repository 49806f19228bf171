"""Each op against its baselines and against the machine's limit."""

import functools

import pytest
import torch

import tsfast
from benchmarks import machine, passes, workloads
from cases import TIMED

RUNS = [
    pytest.param(
        index, way, backward, id=f"{case.op}-{case.label}-{way}-{'both' if backward else 'forward'}"
    )
    for index, case in enumerate(TIMED)
    for backward in (False, True)
    for way in ("fused", "reference", *case.baselines, *["compiled"] * backward)
]


@functools.lru_cache(maxsize=1)
def checked_call(index, device, backend):
    call = TIMED[index].build()
    with tsfast.use_backend(backend):
        passes.check_batch(call, device)
        passes.check_one_sample(call, device)
    return call


@pytest.mark.parametrize(("index", "way", "backward"), RUNS)
def test_op(index, way, backward, timed, device, fused):
    case, call = TIMED[index], checked_call(index, device, fused)
    leaves = passes.leaves_of(call, device, case.frozen)
    if way in case.baselines:
        forward, leaves = case.baselines[way](leaves)
        passes.assert_close([forward()], call(*passes.leaves_of(call, device)))
    else:
        torch.compiler.reset()
        function = (
            torch.compile(call.function, dynamic=False) if way == "compiled" else call.function
        )
        forward = functools.partial(
            function, tsfast.ops if way == "fused" else tsfast.reference, *leaves
        )
    facts = {"op": case.op, "label": case.label, "backward": backward}
    if way == "fused" and backward:
        facts["flops"], facts["input_bytes"] = case.flops, 4 * leaves[0].numel()
        facts["compute_seconds"] = case.flops and case.flops / machine.peak_flops(device)
        facts["copy_seconds"] = case.floats_moved and machine.copy_seconds(
            case.floats_moved, device
        )
        facts["one_copy_seconds"] = machine.copy_seconds(2 * leaves[0].numel(), device)
    with tsfast.use_backend("auto" if device == "cpu" else fused), torch.set_grad_enabled(backward):
        run = passes.with_backward(forward, leaves) if backward else forward
        name = f"{case.op} {case.label}{'' if backward else ', forward'}"
        is_weighed = backward and way in ("fused", "reference")
        memory = (workloads.timed_case, index, way) if is_weighed else None
        timed(run, name, way, memory=memory, seconds=0.35 if backward else 0.1, **facts)
