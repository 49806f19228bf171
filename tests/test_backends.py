import subprocess
import sys

import pytest
import torch

import tsfast
from cases import OPS
from tests.processes import python
from tsfast import backends, ops
from tsfast._runtime import fused
from tsfast.cli import _self_check


@pytest.fixture(autouse=True)
def forget(monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())


def test_the_context_overrides_the_environment_and_nests(monkeypatch):
    x = torch.ones(1)
    assert backends.select("op", x) == "cpu"
    monkeypatch.setenv("TSFAST_BACKEND", "reference")
    with tsfast.use_backend("cpu"):
        with pytest.raises(KeyError), tsfast.use_backend("reference"):
            raise KeyError
        assert backends.select("op", x) == "cpu"
    assert backends.select("op", x) == "reference"


def test_unknown_names_are_refused(monkeypatch):
    with (
        pytest.raises(ValueError, match="auto, cpu, triton, reference; got 'gpu'"),
        tsfast.use_backend("gpu"),
    ):
        pass
    for variable in ("TSFAST_CPU_ISA", "TSFAST_BACKEND"):
        monkeypatch.setenv(variable, "fast")
        with pytest.raises(ValueError, match=f"{variable} must be one of"):
            ops.instance_norm(torch.ones(1, 2, 3))


def test_a_forced_backend_never_falls_back():
    with tsfast.use_backend("cpu"), pytest.raises(backends.BackendError, match="float64"):
        ops.instance_norm(torch.ones(1, 2, 3).double())


def test_auto_warns_once_without_the_extension(monkeypatch):
    monkeypatch.setattr(backends, "extension", None)
    monkeypatch.setattr(backends, "_extension_problem", "it is not built")
    with pytest.warns(backends.FallbackWarning, match="it is not built") as caught:
        ops.instance_norm(torch.ones(1, 2, 3))
        ops.decompose(torch.ones(1, 2, 3), 2)
    assert len(caught) == 1


def test_backward_uses_the_backend_of_forward():
    x = torch.randn(2, 5, 3, requires_grad=True)
    y = ops.decompose(x, 3)[1]
    with tsfast.use_backend("reference"):
        y.sum().backward()
    assert "Decompose" in y.grad_fn.name()
    torch.testing.assert_close(x.grad, torch.ones_like(x))


def test_every_op_has_a_probe_that_its_cpu_kernels_pass():
    assert set(fused.OPS) == set(OPS)
    assert not any(_self_check.problem(op, "cpu", torch.device("cpu")) for op in OPS)


def test_the_ops_load_neither_pandas_nor_triton_and_the_command_no_torch():
    python(
        "import sys, tsfast, tsfast.cli\n"
        "assert 'torch' not in sys.modules\n"
        "tsfast.ops, tsfast.nn, tsfast.models, tsfast.accelerate\n"
        "assert not {'pandas', 'triton'} & set(sys.modules)"
    )


@pytest.mark.parametrize("imports", ["sklearn.cluster, tsfast.ops", "tsfast.ops, sklearn.cluster"])
def test_other_openmp_users_and_a_forked_worker(imports):
    python(
        f"import {imports}, torch\n"
        "x = torch.randn(64, 512, 64)\n"
        "sklearn.cluster.KMeans(2, n_init=1).fit(x[0].numpy())\n"
        "expected = tsfast.ops.decompose(x, 25)[1]\n"
        "loader = torch.utils.data.DataLoader(\n"
        "    [x], num_workers=1, timeout=60, multiprocessing_context='fork',\n"
        "    worker_init_fn=lambda _: torch.set_num_threads(2),\n"
        "    collate_fn=lambda batch: tsfast.ops.decompose(batch[0], 25)[1][-1, -1].tolist(),\n"
        ")\n"
        "assert next(iter(loader)) == expected[-1, -1].tolist()",
        OMP_NUM_THREADS="2",
    )


@pytest.mark.skipif(sys.platform != "linux", reason="it reads an ELF file")
def test_the_extension_links_no_part_of_pytorch():
    linked = subprocess.run(
        ["ldd", backends.extension.__file__], capture_output=True, text=True, timeout=60
    ).stdout
    libraries = [line.split()[0] for line in linked.splitlines()]
    assert libraries and not any("torch" in name or "c10" in name for name in libraries)
