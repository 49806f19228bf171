import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

# Triton reads this when it is imported.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    """The folder with the golden files and the public data sets."""
    folder = os.environ.get("TSFAST_TEST_DATA")
    if not folder:
        pytest.skip("TSFAST_TEST_DATA is not set; it names the folder with golden/ and data/")
    return Path(folder).resolve()
