"""These run on a GPU, or on the mock one: `pytest -p mock_gpu tests/gpu`."""

import sys

import pytest
import torch

from tsfast import backends
from tsfast._runtime import variants


def pytest_ignore_collect(collection_path, config):
    return None if torch.cuda.is_available() else True


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    """No kernel has been checked, and nothing has been warned of."""
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(backends, "verdicts", {})
    monkeypatch.setattr(variants, "_passed", set())


@pytest.fixture
def mock():
    return sys.modules.get("mock_gpu") or pytest.skip("only the mock GPU shows this")


@pytest.fixture
def second():
    if torch.cuda.device_count() < 2:
        pytest.skip("there is no second GPU")
    return torch.device("cuda:1")


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")
