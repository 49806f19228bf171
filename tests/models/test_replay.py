"""A model's pass as one call gives what its code gives, and notices whatever changes that."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

import tsfast
from tests.models.cases import SMALL, small
from tsfast import backends
from tsfast._runtime import gate, replay, signatures
from tsfast._runtime.replay import recording, replayed

each_model = pytest.mark.parametrize("name", SMALL)
ONE_CALL = [("replay", "forward"), ("replay", "backward")]


@pytest.fixture(autouse=True, params=backends.extension.instruction_sets)
def stressed(request, monkeypatch):
    monkeypatch.setenv("TSFAST_CPU_ISA", request.param)
    backends.extension.set_stress_mode(True)
    yield
    backends.extension.set_stress_mode(False)


def scrambled(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(torch.randn_like(parameter) / 10)
    return model


def results(model, x):
    torch.manual_seed(1)
    y = model(x)
    wanted = [tensor for tensor in (x, *model.parameters()) if tensor.requires_grad]
    return y, *torch.autograd.grad(y.sin().sum(), wanted, allow_unused=True)


def assert_as_written(model, x):
    got = results(model, x)
    with torch.device("cpu"):  # Any function mode rules a replay out.
        expected = results(model, x)
    torch.testing.assert_close(got, expected, rtol=1e-4, atol=1e-4)
    # The model may return a part of a tensor, and a replay a copy of that.
    assert got[0].stride() == expected[0].clone().stride() or 1 in got[0].shape


def window(batch=4, options=None):
    return torch.randn(batch, *(options or {}).get("sizes", (20, 6, 3))[::2])


@each_model
@pytest.mark.parametrize("training", [True, False])
def test_it_is_one_call_each_way_with_the_same_masks_and_results(name, training, launches):
    model, x = scrambled(small(name)).train(training), window(96).requires_grad_()
    assert_as_written(model, x)
    assert launches[:2] == ONE_CALL and not set(launches[2:]) & set(ONE_CALL)


@each_model
def test_the_first_call_and_later_ones_agree_to_the_bit(name):
    model, x = scrambled(small(name)), window()
    torch.testing.assert_close(results(model, x), results(model, x), rtol=0, atol=0)


@each_model
def test_any_choice_of_gradients_and_any_strides(name):
    model = scrambled(small(name)).eval()
    for seed in range(6):
        torch.manual_seed(seed)
        for parameter in model.parameters():
            parameter.requires_grad_(bool(torch.rand(()) < 0.3))
        assert_as_written(
            model, torch.randn(3, 1 + seed, 40)[:, :, ::2].permute(1, 2, 0).requires_grad_()
        )


@each_model
def test_inference_and_several_passes_in_flight(name):
    model, inputs = scrambled(small(name)).eval(), [window(), window()]
    with torch.inference_mode():
        quick = model(inputs[0].clone())
    outputs = [model(x) for x in inputs]
    assert torch.equal(quick, outputs[0])
    for x, y in zip(inputs, outputs, strict=True):
        for _ in range(2):
            grads = torch.autograd.grad(
                y.sin().sum(), [*model.parameters()], retain_graph=True, allow_unused=True
            )
            torch.testing.assert_close(grads, results(model, x)[1:], rtol=0, atol=0)
    storages = [grad.untyped_storage().data_ptr() for grad in grads if grad is not None]
    assert len(set(storages)) == len(storages)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("scinet", lambda m: setattr(m, "residual", False)),
        ("scinet", lambda m: setattr(m.trees[0], "signs", (1, 1))),
        ("adawavenet", lambda m: setattr(m.encoder_norm, "eps", 0.5)),
        ("adawavenet", lambda m: m.trend.assign(torch.tensor([1, 1, 0]))),
        ("adawavenet", lambda m: setattr(m, "trend_norm", None)),
        ("adawavenet", lambda m: setattr(m, "_trend", lambda x, mask: 0)),
        ("scanet", lambda m: setattr(m.decomposition, "frequency", "third")),
        ("scacd", lambda m: m.decode.insert(2, nn.GELU())),
        ("dlinear", lambda m: setattr(m.trend, "bias", nn.Parameter(m.trend.bias + 1))),
        ("dlinear", lambda m: setattr(m.trend.weight, "data", m.trend.weight.data.mT.flip(0).mT)),
        ("dlinear", lambda m: setattr(m.trend, "weight", m.seasonal.weight)),
    ],
)
def test_a_change_after_the_first_call_takes_effect(name, change):
    model, x = scrambled(small(name)).eval(), window()
    before = model(x)
    change(model)
    assert not torch.allclose(model(x), before)
    assert_as_written(model, x)


def test_tied_weights_do_not_lend_their_recording_to_untied_ones():
    untied, x = scrambled(small("dlinear")), window()
    tied = copy.deepcopy(untied)
    tied.trend.weight = tied.seasonal.weight
    assert_as_written(tied, x)
    assert_as_written(untied, x)


def test_what_backward_reads_must_not_change_and_the_rest_may():
    model, x = small("scinet"), window()
    y = model(x)
    x.zero_()
    y.add_(1).sum().backward(retain_graph=True)
    with torch.no_grad():
        model.trees[0].w1.zero_()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()
    y = model(x)
    with pytest.raises(RuntimeError, match=r'fused SCINet .*use_backend\("reference"\)'):
        torch.autograd.grad(y.sum(), [*model.parameters()], create_graph=True)


def test_a_cluster_out_of_range_is_refused():
    model = small("adawavenet")
    model(window())
    model.trend.assignment[0] = 99
    with pytest.raises(ValueError, match="assignment"):
        model(window())


@pytest.mark.parametrize("reentrant", [True, False])
def test_under_a_checkpoint(reentrant):
    model, x = scrambled(small("scanet")), window().requires_grad_()
    expected = results(model, x)
    torch.manual_seed(1)
    checkpoint(model, x, use_reentrant=reentrant).sin().sum().backward()
    torch.testing.assert_close([x.grad, *(p.grad for p in model.parameters())], expected[1:])


def test_it_leaves_nothing_in_the_model():
    model = small("scinet")
    before = pickle.dumps(model)
    model(window())
    assert len(pickle.dumps(model)) == len(before)


class Glue(nn.Module):
    def __init__(self, steps, width):
        super().__init__()
        self.steps, self.gain = tuple(steps), nn.Parameter(torch.rand(width) + 1)

    @replayed
    def forward(self, x):
        for step in self.steps:
            x = GLUE[step](x, self.gain)
        return x * self.gain


# Each keeps the last axis.
GLUE = {
    "fan out": lambda x, w: x * x - x,
    "transposed": lambda x, w: x.transpose(0, 1) + 1,
    "copied": lambda x, w: x.permute(2, 0, 1).contiguous().permute(1, 2, 0),
    "sliced": lambda x, w: x[:, ::2],
    "broadcast": lambda x, w: torch.addcmul(x[:1], x, x[:, -1:, :1], value=-0.5),
    "joined": lambda x, w: torch.cat([x, x[:, :1].expand(-1, 2, -1)], dim=1),
    "padded": lambda x, w: F.pad(x, (0, 0, 1, 2)),
    "overlapping": lambda x, w: F.pad(x, (0, 0, 1, 0)).unfold(1, 2, 1).mT.flatten(1, 2),
    "divided": lambda x, w: x / F.softplus(w * 30 - 45).add(0.5),
    "normalised": lambda x, w: F.layer_norm(x, w.shape, w, None, 0.1),
    "flipped": lambda x, w: -x.flip(1) / 3,
    "lengths": lambda x, w: (
        x + (x.square().sum(1, keepdim=True) + 1).sqrt().sum((0, 2))[:, None] / 64
    ),
    "stacked": lambda x, w: torch.stack([x, x * torch.arange(len(w)).float()], dim=2).flatten(1, 2),
    "product": lambda x, w: x @ x.mT @ (x @ torch.eye(len(w), dtype=x.dtype).roll(1, 0)) / 30,
    "six axes": lambda x, w: (
        (x[:, :, None, None, None] * w[:2, None, None, None] * w[:2, None, None] + w[:2, None])
        .permute(0, 4, 3, 2, 1, 5)
        .flatten(1, 4)[:, -5:]
    ),
    "outer": lambda x, w: torch.baddbmm(w, x[:, :2].mT, x[:, :2])[:, :5],
}


def test_any_glue_and_its_gradients(monkeypatch, launches):
    monkeypatch.setattr(gate.Gate, "judge", lambda *_: True)
    sizes = st.tuples(st.integers(1, 3), st.integers(1, 5), st.sampled_from([1, 3, 16, 21]))

    @settings(max_examples=80)
    @given(st.lists(st.sampled_from(sorted(GLUE)), max_size=4), sizes)
    def check(steps, shape):
        torch.manual_seed(0)
        launches.clear()
        model, x = Glue(steps, shape[2]), (torch.randn(shape) / 2).requires_grad_()
        got = results(model, x)
        assert launches == ONE_CALL
        with torch.device("cpu"):
            plain = results(model, x)
        exact = results(model.double(), x.detach().double().requires_grad_())
        for mine, theirs, truth in zip(got, plain, exact, strict=True):
            assert (mine - truth).norm() <= 4 * (theirs - truth).norm() + 1e-5 * (1 + truth.norm())

    check()


def test_a_class_of_the_users_and_a_large_batch_run_as_written(launches):
    model = small("scinet")
    model.trees[0].__class__ = type("Mine", (tsfast.nn.SCITree,), {"forward": lambda _, x: x})
    model(window())
    tsfast.models.DLinear(20, 5, 3)(torch.zeros(recording.MOST_FLOATS // 60, 20, 3))
    assert launches and not set(launches) & set(ONE_CALL)


SETTINGS = [
    ("scinet", dict(decoder=False, normalise=False, residual=False)),
    ("scinet", dict(shared_weights=True, position_encoding=True, single_step=True)),
    ("scinet", dict(coupling="none", groups=3, concat_len=0)),
    ("adawavenet", dict(form="paper", attention_dropout=0.2)),
    ("adawavenet", dict(levels=0, layers=0, normalise_trend=False)),
    ("adawavenet", dict(upsample=2)),
    ("adawavenet", dict(sizes=(20, 40, 3), upsample=2, interpolate=True)),
    ("scacd", dict(covariance="independent")),
    ("scacd", dict(attention=False, learn_diagonal=False, window=20)),
    ("dlinear", dict(normalise=True)),
    *[
        (name, options)
        for name in ("scanet", "scanet-mixed")
        for options in [
            *({"branches": "single"}, {"branches": "uncorrected"}, {"msdc": False}),
            *({"trend_block": False}, {"per_sample": False}, {"window": 5}, {"frequency": "mean"}),
            {"msdc": False, "trend_block": False, "sizes": (21, 6, 3)},
        ]
    ],
]


@pytest.mark.parametrize(("name", "options"), SETTINGS, ids=str)
def test_every_setting_is_one_call(name, options, launches):
    assert_as_written(scrambled(small(name, **options)), window(5, options).requires_grad_())
    assert launches[:2] == ONE_CALL


@pytest.mark.parametrize(
    ("name", "options", "named"),
    [
        ("adawavenet", {}, {"mask": torch.arange(240).view(4, 3, 20).mT % 7 > 1}),
        (
            "adawavenet",
            dict(sizes=(20, 20, 3), interpolate=True),
            {"mask": torch.eye(20, 3).expand(4, -1, -1) == 0},
        ),
        (
            "scanet-mixed",
            dict(calendar=True),
            {"calendar": torch.arange(416.0).view(4, 26, 4).sin()},
        ),
    ],
)
def test_every_task_is_one_call(name, options, named, launches):
    model = scrambled(small(name, **options))
    model.register_forward_pre_hook(lambda _, args, __: (args, named), with_kwargs=True)
    assert_as_written(model, window().requires_grad_())
    assert launches[:2] == ONE_CALL


@each_model
def test_a_subclass_is_one_call(name, launches):
    model = scrambled(small(name))

    class Mine(type(model)):
        def forward(self, x):
            self.calls += 1
            return self.squash(super().forward(x))

        def flatten(self):
            raise AssertionError

    model.__class__, model.calls, model.squash = Mine, 0, nn.Tanh()
    model.squash.register_forward_hook(lambda *_: None)
    assert_as_written(model, window())
    assert launches[:2] == ONE_CALL


@each_model
def test_a_growing_history_and_what_is_never_read_record_nothing_more(name, monkeypatch):
    model, history, recorded, record = small(name).eval(), window(2), [], replay.record
    monkeypatch.setattr(replay, "record", lambda *args: recorded.append(1) or record(*args))
    model.register_buffer("errors", torch.zeros(0))
    for step in range(5):
        history = torch.cat([history, torch.randn(2, 1, 3)], dim=1)
        model.step, model.errors, model.log = step, torch.zeros(step), [0.5] * step
        monkeypatch.setattr(type(model), "steps_of_all", step, raising=False)
        assert_as_written(model, history[:, -20:])
    assert len(recorded) == 1


def test_the_cache_drops_what_was_used_longest_ago(monkeypatch):
    model, recorded, record = small("adawavenet").eval(), [], replay.record
    monkeypatch.setattr(replay, "record", lambda *args: recorded.append(1) or record(*args))
    monkeypatch.setattr(signatures, "MOST_BYTES", 2**20)
    for batch in range(2, 40):
        model(window(1)), model(window(batch))
    replays = [entry for entry in signatures.known.values() if isinstance(entry, replay.Replay)]
    assert len(recorded) == 39 and 2 < len(replays) < 20


def test_what_the_loss_does_not_reach_gets_no_gradient():
    model = small("scinet")
    model.forecasts(window())[0].sum().backward()
    reached = {name for name, parameter in model.named_parameters() if parameter.grad is not None}
    assert reached == {name for name, _ in model.named_parameters() if ".0." in name}


@each_model
def test_data_that_is_replaced_between_the_passes_is_not_read(name):
    model, x = scrambled(small(name)).eval(), window().requires_grad_()
    loss = model(x).sin().sum()
    expected = torch.autograd.grad(loss, x, retain_graph=True)
    model.half()
    x.data = torch.randn_like(x)
    torch.testing.assert_close(torch.autograd.grad(loss, x), expected, rtol=0, atol=0)


@pytest.mark.parametrize("frequency", ["first", "second", "mean"])
@pytest.mark.parametrize("name", ["scanet", "scanet-mixed"])
def test_equally_strong_periods_are_ranked_as_in_the_reference(name, frequency):
    model = small(name, (48, 6, 1), frequency=frequency).eval()
    x = torch.cat([torch.eye(48), torch.eye(48) + torch.eye(48).roll(24, 0)])[:, :, None]
    with tsfast.use_backend("reference"):
        expected = model(x)
    torch.testing.assert_close(model(x), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("stressed", ["portable"], indirect=True)
def test_it_does_not_import_the_compiler():
    code = """import sys, torch, tsfast
assert "ReplayBackward" in repr(tsfast.models.SCINet(16, 4, 2)(torch.ones(1, 16, 2)).grad_fn)
assert "torch._dynamo" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
