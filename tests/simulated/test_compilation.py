"""The kernels compile for real GPUs, within their limits, as the benchmark cases launch them."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import triton
import triton.language as tl
from tsfast.kernels._launcher import Launch

import cases
from benchmarks import gpu_kernels
from benchmarks.gpu_kernels import TARGETS, TIMED
from tsfast import kernels

OPS = sorted({case.op for case in TIMED})
IS_OLD_TRITON = triton.__version__.startswith(("3.5.", "3.6."))
tuned = pytest.mark.skipif(IS_OLD_TRITON, reason="the tiles are sized for Triton 3.7 and later")


def variants(op, dtype):
    found = (gpu_kernels.variants(case, dtype) for case in TIMED if case.op == op)
    return list({key: launch for own in found for key, launch in own.items()}.values())


def every_kernel():
    root = Path(kernels.__file__).parent
    for path in root.rglob("*.py"):
        module = ".".join(("tsfast.kernels", *path.relative_to(root).with_suffix("").parts))
        for name in re.findall(r"@kernel\ndef (\w+)", path.read_text()):
            yield f"{module}.{name}"


def test_the_cases_reach_every_kernel():
    reached = {launch.name for op in OPS for launch in variants(op, torch.float32)}
    assert reached == set(every_kernel())


@tuned
@pytest.mark.parametrize("op", OPS)
def test_nothing_spills_on_sm_80(op):
    for launch in variants(op, torch.float32):
        usage = gpu_kernels.usage(launch, "sm_80")
        assert usage.registers > 0 and usage.spilled_bytes == 0, launch.variant
        assert usage.shared_bytes <= TARGETS["sm_80"][1]


@tuned
@pytest.mark.parametrize("channels", [8, 32])
def test_a_tree_whose_rows_are_vectors_does_not_spill(channels):
    case = cases.Case("sci_tree", "", lambda: cases.sci_tree(16, 96, channels, 32, 3, dropout=0.25))
    launches = gpu_kernels.variants(case).values()
    assert {gpu_kernels.usage(launch, "sm_80").spilled_bytes for launch in launches} == {0}


@pytest.mark.parametrize("op", OPS)
@pytest.mark.parametrize(
    ("target", "dtype"), [("sm_90", torch.bfloat16), ("gfx942", torch.float32)]
)
def test_each_kernel_compiles_for_other_gpus(op, target, dtype):
    """In its last variant, which has the largest tiles."""
    for launch in {launch.name: launch for launch in variants(op, dtype)}.values():
        assert gpu_kernels.usage(launch, target).shared_bytes <= TARGETS[target][1], launch.variant


def test_a_constant_that_an_old_triton_would_change_is_refused():
    kernel = SimpleNamespace(fn=lambda sizes: None)
    assert Launch(kernel, 1, {"sizes": (tl.constexpr(4), (1, None))}).types.constants[0, 0] == 4
    with pytest.raises(ValueError, match="the constant 4 is in a nested tuple"):
        Launch(kernel, 1, {"sizes": (1, (tl.constexpr(4), None))})
