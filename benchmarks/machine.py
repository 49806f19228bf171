"""This machine's limits, and the memory that a call takes."""

import ctypes
import functools
import gc
import multiprocessing
import os
import re
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import tsfast

_M_MMAP_THRESHOLD, _PR_SET_THP_DISABLE = -3, 41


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


def peak_bytes(
    maker: Callable[..., Callable[[], object]], device: str, *arguments: Any
) -> int | None:
    """How far three calls of `maker(device, *arguments)` raise the memory in use.

    On a CPU they run in a process that has never run one, and whose allocator gives freed memory
    back at once. So results and the kernels' scratch all count.
    """
    if device != "cpu":
        function = maker(device, *arguments)
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        function()
        return torch.cuda.max_memory_allocated(device) - before
    if sys.platform != "linux":
        return None
    with _fresh_processes().Pool(1) as pool:
        return pool.apply_async(_rise_in_memory, (maker, device, *arguments)).get(timeout=300)


@functools.cache
def _fresh_processes() -> Any:
    """Each is forked from one that has only imported things, which saves seconds."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", "benchmarks.workloads", "tsfast.models"])
    return context


def _rise_in_memory(maker: Callable[..., Callable[[], object]], *arguments: Any) -> int:
    library = ctypes.CDLL(None)
    library.mallopt(_M_MMAP_THRESHOLD, 2**14)
    library.prctl(_PR_SET_THP_DISABLE, 1, 0, 0, 0)  # Huge pages would round everything up.
    # The parent never started its threads, so this fork may use them.
    tsfast.backends.extension.join_thread_pool(torch._C.__file__)
    function = maker(*arguments)
    torch.ones(1, requires_grad=True).sum().backward()
    gc.collect()
    library.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    before, code_before = _status_bytes("VmRSS"), _status_bytes("RssFile")
    for _ in range(3):
        function()
    return _status_bytes("VmHWM") - before - (_status_bytes("RssFile") - code_before)
