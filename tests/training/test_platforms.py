"""Runs on a device without float64, under other defaults, and where POSIX is missing."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tsfast
from cases import OPS
from cases.parity import results
from tests.models.cases import SMALL
from tests.processes import python
from tests.training.cases import SERIES, quick_fit


class WithoutFloat64(TorchDispatchMode):
    """As Apple's MPS."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if any(getattr(t, "dtype", None) == torch.float64 for t in tree_leaves((args, result))):
            raise TypeError(f"{operator} needs float64")
        return result


def use_in_every_way(name, folder):
    options = {"epochs": 1, "batch_size": 256, "steady": True, "s3": [3], "out": folder}
    quick_fit(name, **options)
    model = tsfast.load(folder)
    quantiles = [0.1] if name == "scacd" else []
    scores = model.evaluate(SERIES)["test"]["mse"], model.anomalies(SERIES)["score"].sum()
    return [*scores, *model.predict(SERIES, quantiles=quantiles).to_numpy().flat]


@pytest.mark.parametrize("name", SMALL)
def test_a_run_needs_no_float64(name, tmp_path):
    with WithoutFloat64(), tsfast.use_backend("reference"):
        assert use_in_every_way(name, tmp_path)[0] > 0


@pytest.mark.parametrize("name", OPS)
def test_no_reference_needs_float64(name):
    for arguments in OPS[name].small:
        call = OPS[name].build(2, **arguments)
        expected, incoming = results(call, call.tensors, module=tsfast.reference)
        with WithoutFloat64():
            got, _ = results(call, call.tensors, incoming, tsfast.reference)
        torch.testing.assert_close(got, expected, rtol=1e-3, atol=1e-3)


def test_the_reference_keeps_small_terms_of_a_long_running_sum():
    x, window = 1000 + torch.randn(1, 50_000, 2), torch.tensor([5])
    exact = tsfast.reference.decompose(x.double(), 5)[1]
    assert (tsfast.reference.decompose(x, window)[1] - exact).abs().max() < 2e-4


@pytest.mark.parametrize("name", ["adawavenet", "scanet", "scacd"])
def test_the_default_dtype_and_device_change_nothing(name, tmp_path):
    expected = use_in_every_way(name, tmp_path / "usual")
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            assert use_in_every_way(name, tmp_path / "other") == pytest.approx(expected, rel=1e-4)
            assert torch.empty(0).is_meta and torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_nothing_needs_a_posix_module_at_import():
    code = """
import pkgutil, sys, pandas, torch, typer, rich.progress, safetensors.torch
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "tsfast._cpu"]))
import tsfast
names = [m.name for m in pkgutil.walk_packages(tsfast.__path__, "tsfast.")]
print(len([__import__(n) for n in names if not n.endswith(("__main__", "_cpu"))]))"""
    assert int(python(code)) > 100
