"""Time and memory at ten times the batch, the length and the channels."""

import pytest

import cases
from benchmarks import passes, workloads

CALLS = {name: op.scaled for name, op in cases.OPS.items() if op.scaled}
SIZES = {
    "base": (32, 384, 32),
    "batch": (320, 384, 32),
    "length": (32, 3840, 32),
    "channels": (32, 384, 320),
}


@pytest.mark.parametrize("grown", SIZES)
@pytest.mark.parametrize("op", CALLS)
def test_op_at_ten_times(op, grown, timed, device):
    call = CALLS[op](*SIZES[grown])
    passes.check_one_sample(call, device)
    timed(
        passes.both_passes(call, device),
        f"`{op}`",
        grown,
        memory=(workloads.scaled_case, op, SIZES[grown]),
        seconds=0.2,
    )


@pytest.mark.parametrize(("grown", "times"), [("base", 1), ("batch", 10)])
@pytest.mark.parametrize("case", workloads.MODELS)
def test_step_at_ten_times_the_batch(case, grown, times, timed, device):
    timed(workloads.model_step(device, case, "fused", times), f"step: {case}", grown, seconds=0.3)
