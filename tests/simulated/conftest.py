"""These need Triton's compiler, so they run apart: with `--simulate` or `-p mock_gpu`."""

import pytest
import torch

import tsfast
from cases.parity import poisoned
from tsfast._runtime import plan


def pytest_ignore_collect(collection_path, config):
    return None if config.driver else True


@pytest.fixture
def driver(request, monkeypatch):
    """Forces Triton. New tensors start as NaN."""

    def empty(shape, strides, dtype):
        return poisoned(torch.empty_strided(shape, strides, dtype=dtype))

    monkeypatch.setattr(plan, "empty_on_cpu", empty)
    with tsfast.use_backend("triton"):
        yield request.config.driver


@pytest.fixture
def executed(driver):
    """Runs each launch, and lists it with its statistics."""
    done = []
    with driver.observed(lambda launch: done.append((launch, launch.execute()))):
        yield done
