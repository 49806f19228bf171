"""Each of the simulator's checks fails when it should."""

import re

import pytest
import torch
import triton
import triton.language as tl

from cases.parity import assert_parity
from simulator.memory import Fault
from tests.simulated.test_kernels import CALLS


@triton.jit
def _reverse(x, scratch, y, n, stride, SLACK: tl.constexpr, WAITS: tl.constexpr):
    i = tl.arange(0, 128)
    own = scratch + tl.program_id(0) * stride
    tl.store(own + i, tl.load(x + i, i < n + SLACK), i < n)
    if WAITS:
        tl.debug_barrier()
    tl.store(y + tl.program_id(0) * n + i, tl.load(own + n - 1 - i, i < n), i < n)


def reverse(n=100, stride=None, slack=0, waits=True):
    x, scratch, y = torch.randn(n), torch.zeros(2, n), torch.zeros(2, n)
    stride = n if stride is None else stride
    _reverse[(2,)](x, scratch, y, n, stride, slack, waits, enable_fp_fusion=True)
    assert torch.equal(y, x.flip(0).expand(2, n))


def test_the_kernel_without_a_fault_passes(executed):
    reverse()
    assert executed[0][1].programs == 2


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"slack": 1}, "out of bounds of global memory"),
        ({"waits": False}, "a race between warps on global memory"),
        ({"waits": False, "n": 20}, "a race between threads on global memory"),
        ({"stride": 99}, "a race between programs"),
    ],
)
def test_a_fault_in_the_source(executed, fault, message):
    with pytest.raises(Fault, match=message):
        reverse(**fault)


@pytest.mark.parametrize(
    ("name", "old", "new", "error", "message"),
    [
        ("narrow tree", r"bar\.sync\s+0;", "", AssertionError, "a race"),
        ("long norm", r"bar\.sync\s+0;", "", Fault, "a race between warps on shared memory"),
        ("wide tree", r"cp\.async\.wait_group.*", "", AssertionError, "error nan"),
        ("dropout", r"(ld\.global\.v4.*\+ )0", r"\g<1>4", Fault, "misaligned"),
        (
            "long norm",
            r"(st\.shared.*\[\s*%r\d+).*\]",
            r"\g<1> + 8192 ]",
            Fault,
            "out of bounds of shared",
        ),
        (
            "long norm",
            r"bar\.sync\s+0;",
            r"setp.eq.b32 %p1, %tid.x, 5; @%p1 ret; \g<0>",
            Fault,
            "a barrier or shuffle that others never reach",
        ),
        ("dropout", r"fma\.rn", "fma.rz", NotImplementedError, r"know the opcode fma\.rz"),
    ],
)
def test_a_fault_in_the_compiled_code(driver, name, old, new, error, message):
    def edited(launch):
        launch._replace(ptx=re.sub(old, new, launch.ptx)).execute()

    with driver.observed(edited), pytest.raises(error, match=message):
        assert_parity(CALLS[name]())
