"""A pytest plugin. A test or benchmark that imports a missing peer skips, and says what to do."""

from collections.abc import Generator
from typing import Any

import pytest

# What `pip install` takes, by the name that is imported.
PEERS = {
    "S3": "s3-timeseries",
    "darts": "darts",
    "jax": "jax",
    "matplotlib": "matplotlib",
    "neuralforecast": "neuralforecast",
    "onnx": "onnx",
    "onnxruntime": "onnxruntime",
    "onnxscript": "onnxscript",
    "openvino": "openvino",
    "openpyxl": "openpyxl",
    "peft": "peft",
    "pyarrow": "pyarrow",
    "pypots": "pypots",
    "pytorch_lightning": "pytorch-lightning",
    "pywt": "PyWavelets",
    "sklearn": "scikit-learn",
    "triton": "triton",
}


def _skip_for(error: BaseException | None) -> None:
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name in PEERS:
            message = f"it needs {error.name}: pip install {PEERS[error.name]}"
            pytest.skip(message, allow_module_level=True)
        error = error.__cause__


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call() -> Generator[None, Any, Any]:
    try:
        return (yield)
    except Exception as error:
        _skip_for(error)
        raise


pytest_runtest_setup = pytest_runtest_call


class _Module(pytest.Module):
    def collect(self) -> Any:
        try:
            return super().collect()
        except Exception as error:
            _skip_for(error)
            raise


def pytest_pycollect_makemodule(module_path: Any, parent: pytest.Collector) -> pytest.Module:
    return _Module.from_parent(parent, path=module_path)
