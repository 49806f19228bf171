"""Time and memory at ten times the batch, the length and the channels."""

import numpy as np
import pandas as pd
import pytest

import cases
import tsfast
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


@pytest.mark.parametrize(("grown", "rows"), [("base", 17_420), ("length", 174_200)])
@pytest.mark.parametrize("decimal", ".,")
def test_reader_at_ten_times_etth1(grown, rows, decimal, timed, tmp_path, on_cpu_only):
    times = pd.date_range("2000-01-01", periods=rows, freq="h")
    frame, path = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 7)), times),
        tmp_path / "data.csv",
    )
    frame.add_prefix("x").to_csv(path, sep="," if decimal == "." else ";", decimal=decimal)
    np.testing.assert_array_equal(tsfast.data.read(path), frame)
    case = f"reading a 17,420 x 7 CSV, decimal {'point' if decimal == '.' else 'comma'}"
    timed(lambda: tsfast.data.read(path), case, grown, memory=(workloads.reading, str(path)))
