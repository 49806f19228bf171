"""`fused_step` on a GPU is a graph where that is right, and otherwise loses nothing."""

import copy
import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from tsfast.backends import FallbackWarning

pytestmark = pytest.mark.filterwarnings("error::tsfast.backends.FallbackWarning")


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.norm, self.last = nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 4)
        self.scale = 1.0

    def forward(self, x):
        return self.scale * self.last(F.dropout(self.norm(self.first(x)), 0.2, self.training))


def new_adam(parameters):
    return torch.optim.AdamW(parameters, 1e-2, eps=1e-3)


@pytest.fixture
def replays(monkeypatch):
    seen, replay = [], torch.cuda.CUDAGraph.replay
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda own: seen.append(own) or replay(own))
    return seen


def assert_as_the_loop(
    model, between=None, make=new_adam, batches=(5,) * 6, shape=(4,), device="cuda"
):
    results = []
    for is_fused in (False, True):
        torch.manual_seed(1), random.seed(1)
        own = copy.deepcopy(model).to(device)
        optimizer, losses = make(own.parameters()), []
        step = tsfast.fused_step(own, optimizer, "mse", max_grad_norm=0.5)
        for index, batch in enumerate(batches):
            x, y = torch.randn(2, batch, *shape).to(device)
            if is_fused:
                losses.append(step(x, y))
            else:
                optimizer.zero_grad()
                losses.append(F.mse_loss(own(x), y))
                losses[-1].backward()
                nn.utils.clip_grad_norm_(own.parameters(), 0.5)
                optimizer.step()
            if between:
                between(index, own, optimizer)
        tensors = *losses, *own.state_dict().values(), *(p.grad for p in own.parameters())
        results.append([t if t is None else t.detach().cpu() for t in tensors])
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-5)


def test_a_step_becomes_one_graph_that_follows_the_learning_rate(replays, mock):
    def decay(index, model, optimizer):
        optimizer.param_groups[0]["lr"] *= 0.5

    with mock.watched() as work:
        assert_as_the_loop(Net(), decay)
    last = max(i for i, own in enumerate(work) if own.name == "graph")
    assert len(replays) == 4 and not any("adam" in own.name for own in work[last:])


def test_one_of_our_models_on_a_second_device(replays, second):
    model = tsfast.models.SCINet(4, 4, 2, levels=1, hidden_ratio=1, dropout=0.2)
    assert_as_the_loop(model, batches=(2,) * 4, shape=(4, 2), device=second)
    assert len(replays) == 2


def test_a_short_batch_gets_a_graph_of_its_own(replays):
    assert_as_the_loop(Net(), batches=(5, 5, 5, 2) * 4)
    assert len(set(replays)) == 2


def test_another_optimizer_steps_after_the_graph(replays):
    assert_as_the_loop(Net(), make=lambda parameters: torch.optim.SGD(parameters, 0.1, 0.9))
    assert len(replays) == 4


CHANGES = {
    "eval": lambda m, o: m.eval(),
    "an attribute": lambda m, o: setattr(m, "scale", 2.0),
    "betas": lambda m, o: o.param_groups[0].update(betas=(0.5, 0.9)),
    "new data": lambda m, o: setattr(m.last.weight, "data", m.last.weight.data / 2),
    "a new buffer": lambda m, o: setattr(m.norm, "running_var", m.norm.running_var * 3),
    "frozen": lambda m, o: m.first.requires_grad_(False),
    "a new state": lambda m, o: o.state.update(
        {p: {name: t * 2 for name, t in own.items()} for p, own in o.state.items()}
    ),
    "a hook": lambda m, o: m.last.register_forward_hook(lambda _, x, y: -y),
    "a gradient's hook": lambda m, o: m.last.bias.register_hook(lambda g: -g),
    "no gradients": lambda m, o: o.zero_grad(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_steps_is_followed(change, replays):
    assert_as_the_loop(Net(), lambda i, *rest: i == 3 and CHANGES[change](*rest), batches=(5,) * 9)
    assert replays


class ReadsBack(Net):
    def forward(self, x):
        return super().forward(x / float(x.abs().max()))


class DrawsOnTheHost(Net):
    def forward(self, x):
        return super().forward(x * random.random())


class Counts(Net):
    def forward(self, x):
        self.scale *= 0.9
        return super().forward(x)


@pytest.mark.parametrize(("kind", "reason"), [(ReadsBack, ""), (DrawsOnTheHost, "on the host")])
def test_a_step_that_cannot_be_captured_warns_once_and_goes_on(kind, reason, replays):
    with pytest.warns(FallbackWarning, match=f"runs eagerly.*{reason}") as caught:
        assert_as_the_loop(kind())
    assert len(caught) == 1 and not replays


def test_a_model_that_changes_itself_is_never_captured(replays):
    assert_as_the_loop(Counts())
    assert not replays


def test_a_wrong_replay_is_undone(monkeypatch):
    replay = torch.cuda.CUDAGraph.replay
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda own: (replay(own), replay(own)))
    with pytest.warns(FallbackWarning, match="replay differed from the eager step"):
        assert_as_the_loop(Net())
