"""Whole models, their optimizers, and `tsfast.compare`."""

import copy
import io
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import SGD, Adam, AdamW, RMSprop

import tsfast
from standins import hosts, upstream
from tests.golden import ADAWAVENETS, Golden
from tests.interop.kinds import assert_same, pair
from tests.processes import python
from tsfast._runtime import adam
from tsfast.interop import explain


@pytest.mark.parametrize("name", hosts.HOSTS)
def test_a_host_is_swapped_throughout_and_agrees(name):
    comparison = tsfast.compare(hosts.HOSTS[name][0](), torch.randn(2, 96, 7))
    assert comparison.swaps and all(swap.swapped for swap in comparison.swaps)
    assert 0 < comparison.output_error < 1e-4 and 0 < comparison.gradient_error < 1e-3


@pytest.fixture(autouse=True)
def brief_timing(monkeypatch):
    monkeypatch.setattr(tsfast.interop.comparison, "_SECONDS", 0)
    monkeypatch.setattr(tsfast.interop.comparison, "_LEAST_ROUNDS", 1)


def test_the_stand_in_for_adawavenet_matches_the_authors_run(shared):
    golden = Golden(shared, ADAWAVENETS[0])
    sizes = map(
        golden.config.get, ("seq_len", "pred_len", "enc_in", "lifting_levels", "n_clusters")
    )
    encoder = tuple(map(golden.config.get, ("d_model", "d_ff", "n_heads", "e_layers")))
    model = hosts.AdaWaveNet(*sizes, encoder=encoder)
    model.load_state_dict(golden.state)
    assert sum(swap.swapped for swap in explain(tsfast.accelerate(model))) == 10
    golden.check(model, torch.float32)


OPTIMIZERS = {
    "Adam": lambda groups: Adam(groups, 1e-2, weight_decay=0.1, amsgrad=True),
    "AdamW": lambda groups: AdamW(groups, 1e-2, foreach=True),
    "SGD": lambda groups: SGD(groups, 1e-2, weight_decay=0.1),
    "Nesterov": lambda groups: SGD(groups, 1e-2, momentum=0.9, nesterov=True),
}


@pytest.mark.parametrize("when", [0, 2])
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_a_fused_optimizer_keeps_its_state_groups_and_scheduler(kind, when):
    plain, _, (x,) = pair("lifting")
    runs = []
    for model in (copy.deepcopy(plain), plain):
        first, *rest = model.parameters()
        optimizer = OPTIMIZERS[kind](
            [{"params": rest[:3], "lr": 3e-3}, {"params": [first, *rest[3:]]}]
        )
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.8)
        for step in range(6):
            if step == when and model is plain:
                tsfast.accelerate(model, optimizer=optimizer)
            first.requires_grad_(step >= 3)
            optimizer.zero_grad()
            sum(y.sin().mean() for y in model(x)).backward()
            optimizer.step()
            scheduler.step()
        runs.append(model.state_dict())
    assert all(group["fused"] for group in optimizer.param_groups)
    assert_same(*runs)
    stream = io.BytesIO()
    torch.save(optimizer.state_dict(), stream)
    optimizer.load_state_dict(torch.load(io.BytesIO(stream.getvalue())))
    optimizer.step()


def beside(module):
    return nn.ModuleList([upstream.SeriesDecomp(3, False), module])


@pytest.mark.parametrize(
    ("module", "make", "reason"),
    [
        (nn.Linear(2, 2), RMSprop, "it is a RMSprop"),
        (nn.Linear(2, 2).bfloat16(), Adam, "bfloat16"),
        (nn.Linear(2, 2, dtype=torch.complex64), Adam, "complex64"),
        (nn.Embedding(2, 2, sparse=True), SGD, "sparse"),
        (nn.Conv2d(2, 2, 2).to(memory_format=torch.channels_last), Adam, "not contiguous"),
        (nn.Linear(2, 2), lambda p: SGD(p, momentum=0.9, dampening=0.5), "dampening"),
        (nn.Linear(2, 2), lambda p: Adam(p, differentiable=True), "differentiable"),
    ],
)
def test_an_optimizer_that_would_differ_is_left_with_the_reason(module, make, reason, caplog):
    optimizer = make(module.parameters())
    tsfast.accelerate(beside(module), optimizer=optimizer)
    assert not optimizer.param_groups[0].get("fused") and reason in caplog.text


def test_explain_mentions_the_optimizer_until_it_is_given():
    model = tsfast.accelerate(beside(nn.Linear(2, 2)))
    assert explain(model) == [("0", "series decomposition", True, "")]
    assert "optimizer=" in str(explain(model)) and "optimizer=" in str(explain(model)[0])
    tsfast.accelerate(model, optimizer=Adam(model.parameters()))
    assert str(explain(model)) == "0: series decomposition, swapped"
    with pytest.raises(TypeError, match=r"optimizer must be a torch\.optim\.Optimizer; got str"):
        tsfast.accelerate(model, optimizer="adam")


def test_compare_tells_a_wrapper_where_its_network_is(capfd):
    def function(model):
        return tsfast.compare(model, ())

    from pypots.imputation import DLinear

    with pytest.raises(TypeError, match=r"got DLinear, which holds its network in \.model: pass"):
        function(DLinear(8, 2, 3, d_model=4, epochs=1))
    with pytest.raises(TypeError, match=r"network in \.models\[0\]"):
        function(
            type(
                "Forecaster", (), {"__init__": lambda s: setattr(s, "models", [nn.Linear(1, 1)])}
            )()
        )


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.batch_norm = upstream.RevIN(3, detaches=False), nn.BatchNorm1d(8)

    def forward(self, x, *, gain=1.0):
        noise = torch.randn(()) + random.random() + np.random.rand()
        return {"y": self.batch_norm(self.norm(x.mul_(gain), "norm")) + noise, "note": None}


def test_compare_changes_nothing_and_prints_a_table():
    model, x = Noisy(), torch.randn(4, 8, 3)
    model(x.clone().requires_grad_() * 1)["y"].sum().backward()

    def state():
        own = copy.deepcopy([model.state_dict(), [p.grad for p in model.parameters()], x])
        return [own, torch.get_rng_state(), random.getstate()[1], np.random.get_state()[1]]

    before = state()
    comparison = tsfast.compare(model, {"x": x, "gain": 2.0})
    torch.testing.assert_close(state(), before, rtol=0, atol=0)
    assert type(model.norm) is upstream.RevIN and model.training
    assert comparison.output_error < 1e-5 and comparison.speedup > 0
    assert str(comparison).startswith("norm: reversible normalisation, swapped\n\nlargest error")


def test_compare_shows_a_wrong_kernel(monkeypatch):
    plain, _, inputs = pair("lifting")
    forward = tsfast._runtime.plan.Plan.forward
    monkeypatch.setattr(
        tsfast._runtime.plan.Plan, "forward", lambda *args: [1.25 * y for y in forward(*args)]
    )
    assert tsfast.compare(plain, inputs).output_error == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.AdamW])
@pytest.mark.parametrize("options", [{}, dict(weight_decay=0.1, maximize=True), dict(amsgrad=True)])
def test_the_native_update_is_pytorchs(kind, options, monkeypatch):
    taken, update = [], adam.updated
    monkeypatch.setattr(adam, "updated", lambda *args: taken.append(update(*args)) or taken[-1])
    plain = nn.Sequential(nn.Linear(3, 70), nn.Linear(70, 501), nn.Linear(501, 1))
    fast, x = copy.deepcopy(plain), torch.randn(4, 3)
    optimizers = [kind(model.parameters(), 0.01, **options) for model in (plain, fast)]
    tsfast.accelerate(fast, optimizer=optimizers[1])
    for model, optimizer in zip((plain, fast), optimizers, strict=True):
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, 6)
        for step in range(5):
            optimizer.zero_grad()
            model[: 3 if step % 2 else 2](x).sin().sum().backward()
            optimizer.step(), schedule.step()
    assert taken == [False, False, *["amsgrad" not in options] * 3]
    states = [optimizer.state_dict()["state"] for optimizer in optimizers]
    torch.testing.assert_close(*states, rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(fast.state_dict(), plain.state_dict(), rtol=1e-4, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_model_may_be_converted_before_the_first_step(dtype):
    plain = nn.Linear(4, 2)
    fast = copy.deepcopy(plain)
    for model in (plain, fast):
        optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)
        if model is fast:
            tsfast.accelerate(model, optimizer=optimizer)
        for _ in range(2):
            model.to(dtype)(torch.ones(3, 4, dtype=dtype)).sum().backward()
            optimizer.step()
    torch.testing.assert_close(fast.state_dict(), plain.state_dict())


def test_compare_takes_pytorchs_newer_precision_settings():
    python(
        "import torch, tsfast; cudnn = torch.backends.cudnn; cudnn.conv.fp32_precision = 'ieee'\n"
        "assert tsfast.compare(torch.nn.Linear(3, 1), torch.randn(2, 8, 3)).output_error == 0\n"
        "assert cudnn.conv.fp32_precision == 'ieee' and cudnn.enabled"
    )
