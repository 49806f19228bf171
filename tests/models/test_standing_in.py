"""The models run on blocks, and whoever hooks or replaces a submodule still gets it called."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

import tsfast
from tests.models.cases import SMALL, small

each_model = pytest.mark.parametrize("name", SMALL)
BLOCKS = {
    "scinet": {"time_linear"},
    "adawavenet": {"wavelet_analysis", "encoder_layer", "wavelet_synthesis", "time_linear"},
    "scanet": {"adaptive_decompose", "seasonal_block", "time_linear"},
    "scanet-mixed": {"seasonal_block", "time_linear"},
    "scacd": {"mlp", "step_attention"},
    "dlinear": {"time_linear"},
}


def without_dropout(name, **options):
    return small(name, **options, **({} if name in ("scacd", "dlinear") else {"dropout": 0.0}))


def results(model, x):
    torch.manual_seed(1)
    y = model(x)
    return y, *torch.autograd.grad(y.sin().sum(), [x, *model.parameters()], materialize_grads=True)


def assert_like_the_layers(model, sizes=(4, 20, 3)):
    x = torch.randn(sizes, generator=torch.Generator().manual_seed(2)).requires_grad_()
    got = results(model, x)
    with tsfast.use_backend("reference"):
        torch.testing.assert_close(got, results(model, x), rtol=2e-3, atol=2e-3)


@each_model
def test_the_blocks_run_and_match_the_layers(name, launches, monkeypatch):
    monkeypatch.setattr("tsfast._runtime.replay.recording.MOST_FLOATS", 0)
    assert_like_the_layers(without_dropout(name))
    assert BLOCKS[name] <= {op for op, direction in launches if direction == "backward"}


@pytest.mark.parametrize(
    ("name", "sizes", "options"),
    [
        ("adawavenet", (21, 9, 2), dict(levels=3, form="paper", upsample=2)),
        ("adawavenet", (12, 24, 5), dict(levels=2, upsample=2, interpolate=True, kernel_size=4)),
        ("scanet", (31, 5, 2), dict(window=4, dilations=(3,))),
        ("scanet", (31, 5, 2), dict(per_sample=False)),
        ("scanet-mixed", (15, 8, 1), dict(frequency="mean")),
        ("scacd", (9, 30, 2), dict(window=9)),
    ],
)
def test_other_settings(name, sizes, options):
    assert_like_the_layers(without_dropout(name, sizes=sizes, **options), (3, *sizes[::2]))


class Doubled(nn.Module):
    def forward(self, x):
        return 2 * x


def _scaled(y):
    return tuple(part * 1.5 for part in y) if isinstance(y, tuple) else y * 1.5


def _subclassed(module):
    kind = type(module)
    forward = {"forward": lambda self, *a, **k: _scaled(kind.forward(self, *a, **k))}
    module.__class__ = type("Changed", (kind,), forward)


def _patched(module):
    forward = module.forward
    module.forward = lambda *args, **named: _scaled(forward(*args, **named))


def _has_weight(module):
    return isinstance(getattr(module, "weight", None), nn.Parameter)


CHANGES = {
    "hook": lambda m: m.register_forward_hook(lambda m, args, y: _scaled(y)),
    "pre-hook": lambda m: m.register_forward_pre_hook(lambda m, args: _scaled(args)),
    "backward hook": lambda m: m.register_full_backward_hook(lambda m, grads, _: _scaled(grads)),
    "subclass": _subclassed,
    "forward": _patched,
    "parametrization": lambda m: (
        _has_weight(m) and parametrize.register_parametrization(m, "weight", Doubled())
    ),
    "pruning": lambda m: (
        type(m).forward is not nn.Module.forward
        and _has_weight(m)
        and prune.custom_from_mask(m, "weight", torch.full_like(m.weight, 0.5))
    ),
}


@each_model
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_to_any_submodule_takes_effect(name, change):
    start = without_dropout(name)
    for path, _ in list(start.named_modules())[1:]:
        model = copy.deepcopy(start)
        CHANGES[change](model.get_submodule(path))
        assert_like_the_layers(model)


@each_model
def test_a_global_hook_sees_every_call(name):
    model, seen = small(name), []
    with nn.modules.module.register_module_forward_hook(lambda module, *_: seen.append(module)):
        model(torch.randn(2, 20, 3))
        count = len(seen)
        with tsfast.use_backend("reference"):
            model(torch.randn(2, 20, 3))
    assert seen[:count] == seen[count:]


@pytest.mark.parametrize(
    ("name", "path", "other"),
    [
        ("scacd", "decode.1", nn.GELU("tanh")),
        ("scacd", "decode.3", nn.Tanh()),
        ("scacd", "encode.2", nn.Linear(8, 8, bias=False)),
        ("adawavenet", "encoder.0.first_norm", nn.LayerNorm(8, eps=0.5)),
        ("adawavenet", "encoder.0.second_norm", nn.LayerNorm(8, elementwise_affine=False)),
        ("adawavenet", "encoder.0.second_norm", nn.LayerNorm(8, bias=False)),
        ("adawavenet", "encoder.0.first_norm", nn.LayerNorm((3, 8))),
        ("scanet", "fpca.after", nn.Identity()),
        ("scanet", "msdc.convolutions.1", nn.Tanh()),
        ("scanet", "fpca.before", nn.Linear(4, 4, bias=False)),
    ],
)
def test_a_replaced_layer(name, path, other):
    model = without_dropout(name)
    model.set_submodule(path, other)
    assert_like_the_layers(model)
