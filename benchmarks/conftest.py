"""Benchmarks run only under `pytest --benchmark-only`. docs/performance.md gives the method."""

import gc
import os
import time

import pytest
import torch

import tsfast
from benchmarks import machine, report

_SECONDS, _LEAST_ROUNDS = 0.35, 3
_MAIN_SUITES = ("test_ops.py", "test_steps.py", "test_hosts.py")
_COMPILERS = ("compiled", "AOTInductor", "ONNX Runtime", "OpenVINO")  # They take minutes.
_records = []


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="Add memory and the other suites.")
    parser.addoption("--compile", action="store_true", help="Add the baselines that compile.")
    parser.addoption("--device", default="cpu", help="Such as cuda or cuda:1.")


def pytest_ignore_collect(collection_path, config):
    is_wanted = config.getoption("--full") or collection_path.name in _MAIN_SUITES
    return None if config.getoption("benchmark_only", False) and is_wanted else True


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        given = item.callspec.params if item.path.parent.name == "benchmarks" else {}
        if given.get("way") in _COMPILERS and not config.getoption("--compile"):
            return False
        return config.getoption("--full") or given.get("backward", True)

    items[:] = filter(is_wanted, items)


@pytest.fixture(scope="session")
def device(request):
    return request.config.getoption("--device")


@pytest.fixture(scope="session")
def fused(device):
    """The name of the device's fused backend."""
    return "cpu" if device == "cpu" else "triton"


@pytest.fixture
def on_cpu_only(device):
    if device != "cpu":
        pytest.skip("it is about the CPU")


@pytest.fixture
def timed(benchmark, device, request):
    """Times `function` as one way of doing `case`. Ways of the same suite and case are compared.

    `memory` is a maker from `workloads`, and its arguments after the device.
    """
    wait = torch.get_device_module(device).synchronize

    def timed(function, case, way, *, memory=None, seconds=_SECONDS, **facts):
        def run():
            function()
            wait(device)

        run()
        start = time.perf_counter()
        run()
        rounds = max(int(seconds / (time.perf_counter() - start)), _LEAST_ROUNDS)
        suite = request.module.__name__.rpartition("test_")[2]
        benchmark.group = f"{suite}: {case}"
        gc.collect()
        benchmark.pedantic(run, rounds=rounds, warmup_rounds=rounds // 5)
        facts |= {"suite": suite, "case": case, "way": way}
        if memory and request.config.getoption("--full"):
            facts["bytes"] = machine.peak_bytes(memory[0], device, *memory[1:])
        benchmark.extra_info.update(facts)
        _records.append({**facts, "seconds": benchmark.stats.stats.median})

    torch.manual_seed(0)
    tsfast._runtime.signatures.known.clear()  # A benchmark may have patched a rule.
    return timed


@pytest.hookimpl(optionalhook=True)
def pytest_benchmark_update_machine_info(config, machine_info):
    device = config.getoption("--device")
    machine_info["tsfast"] = {
        "device": "cpu" if device == "cpu" else torch.cuda.get_device_name(device),
        "instruction_set": tsfast.backends.instruction_set(),
        "threads": torch.get_num_threads(),
        "cores": os.cpu_count(),
        "torch": torch.__version__,
    }


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    yield
    if _records:
        tables = report.tables(_records) | {"gains": report.gains(_records)}
        for name, table in tables.items():
            terminalreporter.write(f"\n{name}\n\n{table}\n")
