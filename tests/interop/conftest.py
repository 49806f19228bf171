import types

import pytest

from tsfast.interop import _adapter


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    """These tests' inputs are so small that some adapters would leave them to the module."""
    monkeypatch.setattr(_adapter, "backends", types.SimpleNamespace(is_free_to_choose=bool))
