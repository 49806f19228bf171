import pytest

from tsfast._runtime import sizes


@pytest.fixture(autouse=True)
def at_any_size(request, monkeypatch):
    """These tests' inputs are so small that some adapters would leave them to the module."""
    if not request.node.name.startswith("test_a_call_too_small"):
        for kind in ("series decomposition", "reversible normalisation", "clustered linear map"):
            monkeypatch.delitem(sizes._PYTORCH_IS_FASTER, kind)
