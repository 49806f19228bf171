"""`fused_step` on a CPU gives the ordinary loop's losses, gradients and weights."""

import copy
import logging

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import SGD, Adam, AdamW

import tsfast
from tests.models.cases import SMALL, small
from tsfast._runtime import gate
from tsfast._runtime.replay import steps
from tsfast.training.losses import mean_crps
from tsfast.training.network import Drawing

pytestmark = pytest.mark.filterwarnings("error")


def new_adam(model):
    """Without a large eps, it would blow up the rounding of gradients that are zero."""
    return Adam(model.parameters(), 1e-2, eps=1e-3)


class Twins:
    """One model in the ordinary loop, and its copy in the fused step."""

    def __init__(self, model, optimizer=new_adam, loss="mse", clip=None):
        self.models = model, copy.deepcopy(model)
        self.optimizers = [*map(optimizer, self.models)]
        self.loss, self.clip, self.seed = (
            {"mse": F.mse_loss, "l1": F.l1_loss}.get(loss, loss),
            clip,
            0,
        )
        self.fused = tsfast.fused_step(self.models[1], self.optimizers[1], loss, max_grad_norm=clip)

    def ordinary(self, which, x, y):
        model, optimizer = self.models[which], self.optimizers[which]
        optimizer.zero_grad()
        loss = self.loss(model(x), y)
        loss.backward()
        if self.clip:
            nn.utils.clip_grad_norm_(model.parameters(), self.clip)
        optimizer.step()
        return loss.detach()

    def step(self, batch=7, is_fused=True):
        x, y = torch.randn(batch, 3, 20).mT, torch.randn(batch, 6, 3)
        self.seed, results = self.seed + 1, []
        for which, model in enumerate(self.models):
            torch.manual_seed(self.seed)
            loss = self.fused(x, y) if which and is_fused else self.ordinary(which, x, y)
            grads = [parameter.grad for parameter in model.parameters()]
            results.append((loss, grads, model.state_dict(), torch.get_rng_state()))
        torch.testing.assert_close(*results, rtol=2e-3, atol=2e-5)

    def both(self, change):
        for pair in zip(self.models, self.optimizers, strict=True):
            change(*pair)


@pytest.fixture
def native(monkeypatch):
    """Whether each step was one call."""
    seen, run = [], tsfast.backends.extension.Step.run
    monkeypatch.setattr(
        tsfast.backends.extension.Step, "run", lambda *a: seen.append(run(*a)) or seen[-1]
    )
    return seen


@pytest.fixture(params=[1, 2, 3, 7], ids="{} shards".format)
def shards(request, monkeypatch):
    monkeypatch.setattr(steps, "_shard_count", lambda batch, *_: min(request.param, batch))
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    tsfast.backends.extension.set_stress_mode(True)
    yield
    tsfast.backends.extension.set_stress_mode(False)
    torch.set_num_threads(threads)


@pytest.mark.parametrize(("loss", "clip"), [("mse", None), ("l1", 0.05)])
@pytest.mark.parametrize("name", SMALL)
def test_each_model(name, loss, clip, shards, native):
    twins = Twins(small(name), loss=loss, clip=clip)
    for batch in (7, 7, 2, 7):
        twins.step(batch)
    assert native == [False, True, True, True]  # The first update makes the optimizer's state.


@pytest.mark.parametrize("clip", [None, 0.05])
def test_one_thread_that_stands_in_for_the_team_gives_its_bits(clip, shards):
    """In the stress mode, every second step is taken so."""
    model, x, y = small("adawavenet"), torch.randn(7, 20, 3), torch.randn(7, 6, 3)
    results = []
    for own in (copy.deepcopy(model), model):
        step = tsfast.fused_step(own, new_adam(own), "mse", max_grad_norm=clip)
        torch.manual_seed(0)
        results.append([[step(x, y) for _ in range(3)], own.state_dict()])
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Sequential(tsfast.nn.S3(segments_per_layer=[2, 4]), small("scinet")),
        lambda: tsfast.models.SCINet(
            20, 6, 3, levels=2, groups=3, stacks=2, position_encoding=True
        ),
        lambda: tsfast.models.SCINet(20, 6, 3, levels=2, coupling="additive"),
        lambda: tsfast.models.SCANet(20, 6, 3, d_model=8, dropout=0.3, trend_block=False),
        lambda: tsfast.models.SCANet(20, 6, 3, d_model=8, per_sample=False),
        lambda: tsfast.models.AdaWaveNet(20, 6, 3, levels=1, d_model=8, attention_dropout=0.3),
    ],
)
def test_other_settings(make, shards):
    twins = Twins(make())
    for _ in range(3):
        twins.step()


def test_the_optimizer_stays_the_users(native):
    def grouped(model):
        first, _, *rest = model.parameters()
        groups = [
            {"params": [first], "lr": 0.03, "weight_decay": 0.5},
            {"params": rest, "maximize": True},
        ]
        return AdamW(groups, 1e-2, eps=1e-3)

    twins = Twins(small("scinet"), grouped)
    twins.both(lambda model, _: [*model.parameters()][1].requires_grad_(False))
    schedules = [torch.optim.lr_scheduler.OneCycleLR(own, 0.02, 20) for own in twins.optimizers]
    changes = [
        lambda model, optimizer: None,
        lambda model, optimizer: optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict())),
        lambda model, optimizer: [*model.parameters()][2].requires_grad_(False),
        lambda model, optimizer: model.eval(),
        lambda model, optimizer: setattr(model.train().trees[0], "dropout", 0.1),
        lambda model, optimizer: setattr(own := model.trees[0].w1, "data", own.data / 2),
        lambda model, optimizer: model.requires_grad_(True).trees[0].b1.requires_grad_(False),
    ]
    for change in changes:
        twins.both(change)
        for is_fused in (True, False):
            twins.step(is_fused=is_fused)
            for schedule in schedules:
                schedule.step()
    assert native == [False] + [True] * 6
    states = [optimizer.state_dict()["state"] for optimizer in twins.optimizers]
    torch.testing.assert_close(*states, rtol=2e-3, atol=2e-5)
    twins.both(lambda _, optimizer: optimizer.state.clear())
    twins.step()


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda model: SGD(model.parameters(), 0.1, momentum=0.9),
        lambda model: Adam(model.parameters(), 1e-2, eps=1e-3, amsgrad=True),
    ],
)
def test_another_optimizer_takes_the_native_gradients(optimizer, native):
    twins = Twins(small("scinet"), optimizer, nn.L1Loss(), 0.1)
    for _ in range(3):
        twins.step()
    assert native == [False] * 3


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda m, o: m.register_forward_hook(lambda _, x, y: 2 * y), "it carries a hook"),
        (lambda m, o: m.trees[0].register_forward_hook(lambda _, x, y: -y), "trees.0 carries"),
        (lambda m, o: m.trees[0].w1.register_hook(lambda g: -g), "a parameter carries a hook"),
        (lambda m, o: setattr(m, "forward", lambda x: -type(m).forward(m, x)), "forward replaced"),
        (lambda m, o: m.decoders.__setitem__(0, nn.AdaptiveAvgPool2d((6, 3))), "PyTorch's"),
        (
            lambda m, o: o.register_step_pre_hook(
                lambda *_: m.trees[0].w1.grad.neg_() is None or None
            ),
            "",
        ),
    ],
)
def test_what_cannot_be_fused_runs_the_loop_and_says_why_once(change, reason, caplog, monkeypatch):
    monkeypatch.setattr(gate, "_said", set())
    twins = Twins(small("scinet"))
    twins.step(), twins.step()
    twins.both(change)
    with caplog.at_level(logging.INFO, "tsfast.gate"):
        twins.step(), twins.step()
    said = [message for message in caplog.messages if "'s step" in message]
    assert len(said) == bool(reason) and all(reason in message for message in said)


def test_a_patched_class_is_followed(monkeypatch):
    twins, forward = Twins(small("dlinear")), tsfast.models.DLinear.forward
    twins.step(), twins.step()
    monkeypatch.setattr(tsfast.models.DLinear, "forward", lambda own, x: 3 * forward(own, x))
    twins.step()


def test_any_model_and_loss_have_one_native_update(monkeypatch):
    model = nn.Sequential(nn.Flatten(), nn.Linear(60, 18), nn.Dropout(), nn.Unflatten(1, (6, 3)))
    twins = Twins(model, loss=F.huber_loss, clip=0.1)
    twins.step()
    before = copy.deepcopy(twins.models[1].state_dict())
    monkeypatch.setattr(Adam, "step", None)
    twins.fused(torch.randn(2, 20, 3), torch.randn(2, 6, 3))
    assert not torch.equal(before["1.weight"], twins.models[1][1].weight)


def test_steps_repeat_to_the_bit(shards):
    weights, model = [], small("adawavenet")
    for own in (model, copy.deepcopy(model)):
        torch.manual_seed(1)
        step = tsfast.fused_step(own, new_adam(own), "mse")
        for _ in range(3):
            step(torch.randn(7, 20, 3), torch.randn(7, 6, 3))
        weights.append(own.state_dict())
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_bad_arguments_are_named_and_change_nothing():
    model = small("scinet")
    optimizer, before = new_adam(model), copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="one of 'mse', 'l1'; got 'mae'"):
        tsfast.fused_step(model, optimizer, "mae")
    with pytest.raises(TypeError, match="optimizer must be"):
        tsfast.fused_step(model, "adam", "mse")
    with pytest.raises(ValueError, match="max_grad_norm must be above 0"):
        tsfast.fused_step(model, optimizer, "mse", max_grad_norm=0)
    step = tsfast.fused_step(model, optimizer, "mse")
    with pytest.raises(ValueError, match=r"got shape \[4, 21, 3\]"):
        step(torch.randn(4, 21, 3), torch.randn(4, 6, 3))
    with pytest.raises(RuntimeError, match="must match"), pytest.warns(UserWarning, match="size"):
        step(torch.randn(4, 20, 3), torch.randn(4, 5, 3))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("draws", [1, 2, 5, 11])
def test_the_crps_of_draws_is_one_call(draws, shards, native):
    twins = Twins(Drawing(small("scacd", draws=draws)), loss=mean_crps)
    for batch in (7, 7, 3):
        twins.step(batch)
    assert native == [False, True, True]
