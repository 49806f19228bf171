"""The models run on blocks, and whoever hooks or replaces a submodule still gets it called."""

import copy
import inspect
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrize, prune

import tsfast
from tests.models.cases import SMALL, small
from tsfast.reference.wavelets import one_level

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
        torch.testing.assert_close(got, results(model, x), rtol=2e-5, atol=2e-5)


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


def methods_of(model):
    """Each class and name, with a part that has that class."""
    found = {}
    for part in model.modules():
        for name in {name for base in type(part).__mro__[:-2] for name in vars(base)}:
            if inspect.isfunction(inspect.getattr_static(part, name)) and name[:2] != "__":
                found[type(part), name] = part
    return found


def _changed(function):
    def changed(*args, **named):
        result = function(*args, **named)
        if hasattr(result, "_fields"):
            return result._replace(weight=result.weight * 1.5)
        is_plain = isinstance(result[0] if type(result) is tuple else result, torch.Tensor)
        if type(result) is tuple and None in result:
            return _scaled(result[0]), None
        return (
            result
            if not is_plain
            else _scaled(result)
            if result[0].is_floating_point()
            else result + 1
        )

    return changed


@each_model
@pytest.mark.parametrize("on", ["instance", "class"])
def test_any_replaced_method_takes_effect_and_so_does_undoing_it(name, on, launches):
    model = without_dropout(name)
    assert_like_the_layers(model)
    for (kind, method), part in methods_of(model).items():
        owner = part if on == "instance" else kind
        with mock.patch.object(owner, method, _changed(getattr(owner, method))):
            assert_like_the_layers(model)
        launches.clear()
        model(torch.randn(4, 20, 3))
        assert launches == [("replay", "forward")], (kind, method)


def _halved(self, x):
    return F.linear(x, self.weight, self.bias) / 2


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize(
    ("name", "owner", "attribute", "value"),
    [
        ("scacd", F, "linear", lambda x, weight, bias=None: x @ weight.T),
        ("scacd", F, "gelu", lambda x, approximate="none": x.tanh()),
        ("scacd", tsfast.models.scacd, "_LEAST_VARIANCE", 0.5),
        ("scacd", nn.Linear.forward, "__code__", _halved.__code__),
        ("adawavenet", nn.LayerNorm, "weight", property(lambda _: torch.full((8,), 2.0))),
        ("adawavenet", tsfast.nn.wavelet_levels, "one_level", _changed(one_level)),
        ("scanet", tsfast.nn.decomposition, "periods", lambda x, *_: torch.full(x.shape[:1], 3)),
        ("scanet", nn.Module, "__call__", lambda m, *a: m.forward(*[x / 2 for x in a])),
    ],
)
def test_a_rebound_name(name, owner, attribute, value, is_first, launches, monkeypatch):
    model, x = without_dropout(name), torch.randn(4, 20, 3).requires_grad_()
    with tsfast.use_backend("reference" if is_first else "auto"):
        before = results(model, x)[0]
    with monkeypatch.context() as patch:
        patch.setattr(owner, attribute, value, raising=False)
        torch.manual_seed(1)
        assert not torch.allclose(model(x), before, atol=1e-5)
        assert_like_the_layers(model)
    launches.clear()
    torch.testing.assert_close(results(model, x)[0], before)
    assert launches[0] == ("replay", "forward")


class Doubling(torch.Tensor):
    """As a quantised weight, it knows one function."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        if function is F.linear:
            return 2 * F.linear(args[0], args[1].as_subclass(torch.Tensor), *args[2:])
        return super().__torch_function__(function, types, args, kwargs)


@each_model
def test_a_weight_with_operators_of_its_own(name):
    model, x = without_dropout(name).eval().requires_grad_(False), torch.randn(4, 20, 3)
    before = model(x)
    for layer in model.modules():
        if isinstance(layer, nn.Linear):
            layer.weight = nn.Parameter(layer.weight.as_subclass(Doubling), requires_grad=False)
    with tsfast.use_backend("reference"):
        expected = model(x)
    assert not torch.allclose(expected, before)
    torch.testing.assert_close(model(x), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("compiled", [False, True])
def test_an_edited_buffer(compiled):
    layer, x = tsfast.nn.GroupedLinear(5, 4, 3, clusters=3), torch.randn(2, 5, 3)
    call = torch.compile(layer, fullgraph=True, backend="eager") if compiled else layer
    for backend in ("auto", "reference"):
        for wanted in ([2, 0, 0], [1, 1, 2]):
            layer.assignment.data.copy_(torch.tensor(wanted))
            rows = [
                F.linear(x[..., c], layer.weight[k], layer.bias[k]) for c, k in enumerate(wanted)
            ]
            with tsfast.use_backend(backend):
                torch.testing.assert_close(call(x), torch.stack(rows, dim=2))


@each_model
def test_parameters_that_are_views_of_one_vector(name):
    model = without_dropout(name)
    flat = F.pad(nn.utils.parameters_to_vector(model.parameters()).detach(), (1, 0))
    nn.utils.vector_to_parameters(flat[1:], model.parameters())
    assert_like_the_layers(model)
