"""The launches that calls of full size make."""

import pytest
import torch

import cases
from benchmarks import gpu_kernels
from cases import OPS, Case

CUDA_GRID_LIMIT = 2**31 - 1


def traced(build):
    return gpu_kernels.trace(Case("", "", build))


@pytest.mark.parametrize(
    "build",
    [
        lambda: cases.sci_tree(1, 20_000, 7, 28, 3),
        lambda: cases.sci_tree(32, 160, 137, 137, 4),
        lambda: cases.lifting_split(2, 20_000, 21, ("normalised",) * 2),
        lambda: cases.segment_shuffle(2, 20_000, 7, [4, 8]),
        lambda: cases.cholesky_sample(1, 100_000, 1, 5),
        lambda: cases.decompose(1, 20_000, 1, 25),
    ],
)
def test_a_few_long_samples_still_fill_a_gpu(build):
    assert traced(build)[0][0].programs >= 128


@pytest.mark.parametrize(
    "name",
    [name for name, op in OPS.items() if op.scaled and name in {c.op for c in gpu_kernels.TIMED}],
)
@pytest.mark.parametrize("channels", [8, 28])
def test_new_lengths_and_batches_need_a_binary_once_for_each_power_of_two(name, channels):
    def variants(batch, length):
        launches, _ = traced(lambda: OPS[name].scaled(batch, length, channels))
        return frozenset(launch.variant for launch in launches)

    assert len({variants(3, length) for length in (256, 271, 272, 273, 384, 511)}) <= 2
    assert len({variants(batch, 200) for batch in (16, 17, 18, 24, 31)}) <= 2
    assert variants(1000, 2015) == variants(3001, 2400)


@pytest.mark.parametrize(
    "build",
    [
        lambda: cases.sci_tree(128, 96, 1, 4, 3, groups=862),
        lambda: cases.decompose(128 * 862, 720, 1, 25),
        lambda: cases.cholesky_sample(128 * 862, 100, 1, 5),
    ],
)
def test_traffic_at_batch_128_passes_the_limit_of_a_second_grid_axis(build):
    assert 65_535 < max(launch.programs for launch in traced(build)[0]) <= CUDA_GRID_LIMIT


@pytest.mark.parametrize(("setting", "expected"), [("highest", "'ieee'"), ("high", "'tf32'")])
def test_products_follow_the_matmul_precision(setting, expected):
    torch.set_float32_matmul_precision(setting)
    try:
        launches, _ = traced(lambda: cases.sci_tree(2, 8, 32, 32, 1))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert all(expected in launch.variant for launch in launches[:-1])
