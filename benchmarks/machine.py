"""This machine's limits, and the memory that a call takes."""

import ctypes
import functools
import gc
import os
import re
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch


def median_seconds(function: Callable[[], object], budget: float = 0.1, least: int = 3) -> float:
    function()
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def median_ratio(function: Callable[[], object], baseline: Callable[[], object]) -> float:
    """Of their times. They take turns, so that both meet the same noise."""
    return statistics.median(
        median_seconds(function, 0.02) / median_seconds(baseline, 0.02) for _ in range(25)
    )


@functools.cache
def _probe() -> Any:
    source = Path(__file__).with_name("fma_peak.cpp")
    flags = ["-O2", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        compiler = shlex.split(os.environ.get("CXX") or "c++")
        subprocess.run([*compiler, *flags, source, "-o", f"{folder}/probe.so"], check=True)
        probe = ctypes.CDLL(f"{folder}/probe.so").multiply_add
    probe.restype = ctypes.c_double
    probe.argtypes = [ctypes.c_long, ctypes.c_int, ctypes.c_float, ctypes.c_void_p]
    return probe


def peak_flops(device: str) -> float:
    """Per second, measured now. On a GPU, a large float32 matrix product stands in for the peak."""
    if device != "cpu":
        a = torch.randn(4096, 4096, device=device)
        return 2 * 4096**3 / median_seconds(lambda: (a @ a, torch.cuda.synchronize(device)))
    sink = ctypes.c_float()
    run = functools.partial(_probe(), 2_000_000, torch.get_num_threads(), 0.5, ctypes.byref(sink))
    return run() / median_seconds(run)


def copy_seconds(floats: int, device: str) -> float:
    """The time of a plain copy that reads and writes `floats` floats in all."""
    source, target = torch.ones(2, floats // 2, device=device)
    wait = torch.get_device_module(device).synchronize
    return median_seconds(lambda: (target.copy_(source), wait()))


def _status_bytes(field: str) -> int:
    (kibibytes,) = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024


def peak_bytes(function: Callable[[], object], device: str) -> int | None:
    """How far a call raises the memory in use, with its results and the kernels' scratch."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        function()
        return torch.cuda.max_memory_allocated(device) - before
    if sys.platform != "linux":
        return None

    def measure() -> int:
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
        before = _status_bytes("VmRSS")
        result = function()
        peak = _status_bytes("VmHWM")
        del result
        return peak - before

    with ThreadPoolExecutor(1) as fresh:  # A new thread has no scratch memory from earlier calls.
        return fresh.submit(measure).result()
