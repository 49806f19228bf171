"""Whole models, swapped modules and the command line on a GPU, against the CPU."""

import copy
import json

import pandas as pd
import pytest
import torch
import torch.nn.functional as F

import tsfast
from tests.interop import kinds
from tests.models.cases import SMALL, small
from tests.processes import command
from tests.training.cases import SERIES, quick_fit
from tsfast import backends
from tsfast.training.network import Network

pytestmark = pytest.mark.filterwarnings("error::tsfast.backends.FallbackWarning")
SHORT = {"data": SERIES[:44], "seq_len": 8, "pred_len": 2, "batch_size": 16}


def assert_kernels_ran():
    assert backends.verdicts and all(backends.verdicts.values())


@pytest.mark.parametrize("name", SMALL)
def test_a_training_step_is_the_cpus(name):
    """In eval mode, since each device draws its own masks."""
    model, x, y = small(name).eval(), torch.randn(2, 20, 3), torch.randn(2, 6, 3)

    def step(device):
        own = copy.deepcopy(model).to(device)
        loss = F.mse_loss(own(x.to(device)), y.to(device))
        loss.backward()
        torch.optim.SGD(own.parameters(), 1).step()
        return [tensor.detach().cpu() for tensor in (loss, *own.parameters())]

    torch.testing.assert_close(step("cuda"), step("cpu"), rtol=1e-4, atol=1e-5)
    assert_kernels_ran()


@kinds.each_kind
@pytest.mark.parametrize("moved", ["before", "after"])
def test_a_swapped_module(name, moved):
    plain, inputs = kinds.build(name)
    own = copy.deepcopy(plain)
    swapped = tsfast.accelerate(own.cuda() if moved == "before" else own).cuda()
    got = kinds.results(swapped, [x.cuda() for x in inputs])
    kinds.assert_same([t if t is None else t.cpu() for t in got], kinds.results(plain, inputs))
    if name == "pypots's encoder layer":  # It returns weights that the GPU's kernel does not keep.
        assert not backends.verdicts
    elif name != "revin":
        assert_kernels_ran()


@pytest.mark.parametrize("name", SMALL)
def test_each_model_is_fitted_and_forecasts_alike_on_the_cpu(name, tmp_path, monkeypatch):
    sample = Network.sample  # Hundreds of draws are too many for the simulator.
    monkeypatch.setattr(Network, "sample", lambda own, x, _, seed=None: sample(own, x, 2, seed))
    trained = quick_fit(name, **SHORT, epochs=1, device="cuda", out=tmp_path)
    assert all(parameter.is_cuda for parameter in trained.module.parameters())
    assert_kernels_ran()
    there, here = trained.predict(SERIES), tsfast.load(tmp_path).predict(SERIES)
    if name != "scacd":  # It samples.
        pd.testing.assert_frame_equal(there, here, rtol=1e-4)
    assert there.notna().all(axis=None) and there.shape == here.shape


def test_the_commands(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    SHORT["data"].to_csv("data.csv")
    fit = "fit data.csv --model scinet --seq-len 8 --pred-len 2 --set levels=1 --device cuda"
    for rest in ("1 --out resumed", "2 --out resumed --resume", "2 --out unbroken"):
        command(*f"{fit} --epochs {rest}".split())
    assert_kernels_ran()
    for folder in ("resumed", "unbroken"):
        command(*f"predict {folder} data.csv --device cuda --out {folder}.csv".split())
    assert (tmp_path / "resumed.csv").read_text() == (tmp_path / "unbroken.csv").read_text()
    capfd.readouterr()
    command("info", "--check", "--json")
    assert json.loads(capfd.readouterr().out)["ops"]["sci_tree"]["cuda:0"] == "triton (checked)"


def test_a_run_reseeds_its_own_device_alone(second):
    before = [torch.cuda.get_rng_state(index) for index in (0, 1)]
    tsfast.training.loop.seed_generators(5, second)
    assert [torch.equal(torch.cuda.get_rng_state(i), before[i]) for i in (0, 1)] == [True, False]
