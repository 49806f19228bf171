"""One thread against all, and each instruction set, on each op's heavier cases."""

import pytest
import torch

from benchmarks import passes
from cases import TIMED
from tsfast import backends

HEAVY = [
    *(
        "sci_tree ett-336",
        "sci_tree ett-736",
        "sci_tree electricity",
        "sci_tree pems08",
        "sci_tree solar",
    ),
    *("lifting_split 16x96x321", "lifting_merge 16x96x321", "decompose 32x720x321-window-25"),
    *(
        "instance_norm 32x720x321",
        "segment_shuffle 32x720x321-learned",
        "cholesky_sample 1024x32x32",
    ),
    *(
        "cholesky_sample 32x100000x1",
        "parity_spectral_mix 32x192x512",
        "time_convolution 8x192x512",
    ),
]


@pytest.mark.parametrize("way", [*backends.extension.instruction_sets, "one thread"])
@pytest.mark.parametrize("name", HEAVY)
def test_build(name, way, timed, monkeypatch, on_cpu_only):
    (case,) = (case for case in TIMED if f"{case.op} {case.label}" == name)
    call, threads = case.build(), torch.get_num_threads()
    with torch.no_grad():
        expected = call(*call.tensors)
    if way != "one thread":
        monkeypatch.setenv("TSFAST_CPU_ISA", way)
    torch.set_num_threads(1 if way == "one thread" else threads)
    try:
        with torch.no_grad():
            passes.assert_close(call(*call.tensors), expected)
        timed(passes.both_passes(call, "cpu"), f"`{case.op}` {case.label}", way)
    finally:
        torch.set_num_threads(threads)
