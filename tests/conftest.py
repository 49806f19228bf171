import contextlib
import dataclasses
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from tsfast._runtime import plan, signatures
from tsfast._runtime.replay import programs


def pytest_addoption(parser):
    parser.addoption(
        "--simulate",
        action="store_true",
        help="run the Triton kernels' sm_80 code in the simulator, and not Triton's interpreter",
    )


def pytest_ignore_collect(collection_path, config):
    return config.getoption("benchmark_only", False) or None


def pytest_configure(config):
    """Triton chooses between its compiler and its interpreter when it is imported."""
    config.driver = None
    if "mock_gpu" in sys.modules:
        config.driver = sys.modules["mock_gpu"].driver
    elif config.getoption("--simulate"):
        from simulator.driver import Driver

        config.driver = Driver()
    elif not torch.cuda.is_available():
        os.environ.setdefault("TRITON_INTERPRET", "1")


settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws the literals of imported modules, which vary with the order of the tests.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def fresh_plans():
    """A test may patch what a plan is made from."""
    signatures.known.clear()


@pytest.fixture
def launches(monkeypatch):
    """Each fused launch's op and direction. A model's whole pass counts as one "replay"."""
    seen = []

    def watch(owner, direction):
        run = getattr(owner, direction)

        def watched(plan, *args):
            seen.append((getattr(plan, "name", "replay"), direction))
            return run(plan, *args)

        monkeypatch.setattr(owner, direction, watched)

    for owner in (plan.Plan, programs.Passes):
        watch(owner, "forward")
        watch(owner, "backward")
    return seen


@pytest.fixture
def triton_runs(request, monkeypatch):
    """In the simulator or the interpreter."""
    if request.config.driver is None:
        _hasten_interpreter(monkeypatch)
    with request.config.driver.observed() if request.config.driver else contextlib.nullcontext():
        yield


def _hasten_interpreter(monkeypatch):
    """Triton's interpreter patches its language at each call of a helper. Once will do."""
    from triton.runtime import interpreter

    patch, run, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def patch_once(function):
        if function.__module__ not in patched:
            patched.add(function.__module__)
            return patch(function)

    def launch(*args, **kwargs):
        patched.clear()
        with np.errstate(all="ignore"):  # Masked lanes may hold anything.
            return run(*args, **kwargs)

    # The overflow checks only take effect in debug mode, and cost more than the arithmetic.
    builder = interpreter.interpreter_builder
    monkeypatch.setattr(
        builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False)
    )
    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch)


@pytest.fixture(scope="session")
def shared():
    """The folder with the golden files and the public data sets."""
    folder = os.environ.get("TSFAST_TEST_DATA")
    if not folder:
        pytest.skip("TSFAST_TEST_DATA is not set; it names the folder with golden/ and data/")
    return Path(folder).resolve()
