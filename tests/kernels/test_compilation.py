"""The Triton kernels compile for real GPUs, with the launches that the benchmark cases make."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

pytest.importorskip("triton")

import cases
from benchmarks import gpu_kernels
from cases import Case
from tsfast import kernels

CUDA_GRID_LIMIT = 2**31 - 1


def every_kernel():
    root = Path(kernels.__file__).parent
    for path in root.rglob("*.py"):
        module = ".".join(("tsfast.kernels", *path.relative_to(root).with_suffix("").parts))
        for name in re.findall(r"@kernel\ndef (\w+)", path.read_text()):
            yield f"{module}.{name}"


@pytest.mark.parametrize("target", gpu_kernels.TARGETS)
def test_every_kernel_compiles_within_the_limits(target):
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "benchmarks.gpu_kernels", target, "--json"]
    done = subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    rows = json.loads(done.stdout)
    for dtype in ("torch.float32", "torch.bfloat16"):
        compiled = {name for row in rows if row["dtype"] == dtype for name in row["kernels"]}
        assert compiled == set(every_kernel())
    for row in rows:
        assert row["shared"] <= gpu_kernels.TARGETS[target][1], row
        assert 0 < row["programs"] <= CUDA_GRID_LIMIT, row
        assert target != "sm_80" or (row["registers"] > 0 and row["spilled"] == 0), row


def launches(build):
    triton_launches, others = gpu_kernels.trace(Case("", "", build))
    return triton_launches, len(triton_launches) + others


def test_launches_grow_with_the_levels_and_not_the_blocks():
    counts = [
        launches(lambda n=n: cases.sci_tree(16, 96, 7, 28, n, dropout=0.5))[1] for n in (3, 4, 5)
    ]
    assert counts[0] <= 40
    assert counts[2] - counts[1] == counts[1] - counts[0]


@pytest.mark.parametrize(
    "build",
    [
        lambda: cases.sci_tree(128, 96, 1, 4, 3, groups=862),
        lambda: cases.lifting_split(128, 720, 862, ("normalised",) * 2),
        lambda: cases.decompose(128 * 862, 96, 1, 25),
        lambda: cases.cholesky_sample(128 * 862, 100, 1, 5),
    ],
)
def test_traffic_at_batch_128_passes_the_limit_of_a_second_grid_axis(build):
    assert 65_535 < max(launch.programs for launch in launches(build)[0]) <= CUDA_GRID_LIMIT


@pytest.mark.parametrize(("setting", "expected"), [("highest", "ieee"), ("high", "tf32")])
def test_products_follow_the_matmul_precision(setting, expected):
    torch.set_float32_matmul_precision(setting)
    try:
        recorded, _ = launches(lambda: cases.sci_tree(2, 8, 32, 32, 1))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert {launch.constants.get("PRECISION", expected) for launch in recorded} == {expected}
    assert any("PRECISION" in launch.constants for launch in recorded)
