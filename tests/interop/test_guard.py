"""A module that has changed since its swap runs its own code, and says why."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.nn.utils import parametrizations, prune

import tsfast
from standins import upstream
from tests.interop.kinds import assert_same, each_kind, pair, results
from tsfast.backends import FallbackWarning
from tsfast.interop import explain


def halved(module, inputs, output):
    return output / 2 if isinstance(output, torch.Tensor) else None


def leaves(model):
    """With their paths. Those with weights come first."""
    parts = tsfast.interop._adapter.all_parts(model.part)
    found = [(path, part) for part, path in parts.items() if path and not part._modules]
    return sorted(found, key=lambda item: getattr(item[1], "weight", None) is None)


def replace(model, make):
    path, leaf = leaves(model)[0]
    parent = next(p for p in tsfast.interop._adapter.all_parts(model) if leaf in p.children())
    parent._modules[path.rpartition(".")[2]] = make(leaf)


def with_weight(change):
    def apply(model):
        leaf = leaves(model)[0][1]
        if getattr(leaf, "weight", None) is None:
            pytest.skip("it has no weights")
        change(leaf)
        with torch.no_grad():
            for parameter in leaf.parameters():
                parameter.mul_(1.5)

    return apply


def with_forward(model):
    leaf = leaves(model)[0][1]
    leaf.forward = lambda x: type(leaf).forward(leaf, x) / 2


CHANGES = {
    "forward hook": lambda m: leaves(m)[0][1].register_forward_hook(halved),
    "pre-hook": lambda m: leaves(m)[0][1].register_forward_pre_hook(lambda _, x: (2 * x[0],)),
    "backward hook": lambda m: leaves(m)[0][1].register_full_backward_hook(
        lambda _, grads, __: tuple(2 * grad for grad in grads)
    ),
    "forward": with_forward,
    "child": lambda m: replace(m, lambda leaf: nn.Sequential(leaf, nn.Softsign())),
    "checkpoint wrapper": lambda m: replace(m, checkpoint_wrapper),
    "weight_norm": with_weight(parametrizations.weight_norm),
    "hooked weight_norm": with_weight(nn.utils.weight_norm),
    "pruning": with_weight(lambda leaf: prune.l1_unstructured(leaf, "weight", 0.5)),
}


def assert_runs_its_own_code(plain, fast, inputs, reason):
    with pytest.warns(FallbackWarning, match=f"runs its own, slower code: .*{reason}"):
        assert_same(results(fast, inputs), results(plain, inputs))
    with warnings.catch_warnings():
        warnings.simplefilter("error", FallbackWarning)
        fast(*inputs)
    assert not explain(fast)[0].swapped and "its own code" in explain(fast)[0].reason


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("change", CHANGES)
@each_kind
def test_a_change_to_a_part(name, change):
    plain, fast, inputs = pair(name)
    if not leaves(plain):
        pytest.skip("it has no parts")
    fast(*inputs)
    for model in (plain, fast):
        CHANGES[change](model)
    assert_runs_its_own_code(plain, fast, inputs, "its part ")


@each_kind
def test_a_global_hook_and_its_removal(name, launches):
    plain, fast, inputs = pair(name)
    with nn.modules.module.register_module_forward_hook(halved):
        assert_runs_its_own_code(plain, fast, inputs, "global module hook")
    assert not launches
    assert_same(results(fast, inputs), results(plain, inputs))
    assert launches


@each_kind
def test_its_own_hooks_and_new_weights_leave_it_fused(name, launches):
    plain, fast, inputs = pair(name)
    state = {key: 1.1 * value for key, value in plain.state_dict().items()}
    for model in (plain, fast):
        model.part.register_forward_hook(halved)
        model.load_state_dict(copy.deepcopy(state), assign=True)
    assert_same(results(fast, inputs), results(plain, inputs))
    assert launches


@pytest.mark.parametrize(
    ("name", "path", "setting", "value"),
    [
        ("tree", "working_block.modules_odd.causal_conv.2", "negative_slope", 0.3),
        ("tree", "", "current_level", 0),
        ("lifting", "P.2", "approximate", "tanh"),
        ("lifting", "U.3", "eps", 0.5),
        ("wavelet block", "", "regu_details", 0.7),
        ("encoder layer", "", "activation", F.silu),
        ("encoder layer", "attention.inner_attention", "mask_flag", True),
        ("encoder layer", "attention.inner_attention", "output_attention", True),
        ("revin", "", "detaches", False),
    ],
)
def test_a_changed_setting(name, path, setting, value):
    plain, fast, inputs = pair(name)
    fast(*inputs)
    for model in (plain, fast):
        setattr(model.part.get_submodule(path), setting, value)
    assert_runs_its_own_code(plain, fast, inputs, f"{setting} has changed")


def test_a_changed_list():
    plain, fast, inputs = pair("mean of decompositions")
    for model in (plain, fast):
        model.part.series_decomp.pop()
    assert_runs_its_own_code(plain, fast, inputs, "series_decomp has changed")


def test_a_patched_method(monkeypatch):
    plain, fast, inputs = pair("encoder layer")
    fast(*inputs)
    monkeypatch.setattr(upstream.EncoderLayer, "feed_forward", lambda self, x: x)
    assert_runs_its_own_code(plain, fast, inputs, "EncoderLayer.feed_forward has changed")


GAIN = 1.0


class Amplified(upstream.SeriesDecomp):
    def forward(self, x):
        return super().forward(GAIN * x)


def test_a_global_variable(monkeypatch):
    plain, inputs = Amplified(3, False), [torch.randn(2, 8, 3)]
    fast = tsfast.accelerate(copy.deepcopy(plain))
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert_runs_its_own_code(plain, fast, inputs, "the global GAIN has changed")


def test_a_new_rate_of_dropout_is_followed(launches):
    plain, fast, inputs = pair("encoder layer")
    for model in (plain, fast):
        model.train().part.dropout.p, model.part.attention.inner_attention.dropout.p = 0.0, 1.0
    assert_same(results(fast, inputs), results(plain, inputs))
    assert launches


@pytest.mark.parametrize("name", ["encoder layer", "neuralforecast's encoder layer"])
def test_dropout_alone_in_training_mode_acts_as_in_the_plain_model(name):
    plain, fast, inputs = pair(name)
    for model in (plain, fast):
        model.part.dropout.train().p = 0.0
        model.part.attention.inner_attention.dropout.train().p = 1.0
    with warnings.catch_warnings(action="ignore"):
        assert_same(results(fast, inputs), results(plain, inputs))


def test_accelerating_again_takes_up_a_change(launches):
    plain, fast, inputs = pair("encoder layer")
    for model in (plain, fast):
        model.part.activation = F.relu
    assert_same(results(tsfast.accelerate(fast), inputs), results(plain, inputs))
    assert launches


@pytest.mark.parametrize("change", ["forward hook", "child"])
def test_a_change_before_or_after_compiling(change):
    plain, fast, inputs = pair("lifting")
    torch.compiler.reset()
    compiled = torch.compile(fast, fullgraph=True, backend="eager")
    if change == "child":  # PyTorch ignores hooks that come after, in any model.
        results(compiled, inputs)
    for model in (plain, fast):
        CHANGES[change](model)
    with pytest.warns(FallbackWarning, match="its part P.1"):
        assert_same(results(compiled, inputs), results(plain, inputs))


def test_without_the_extension(monkeypatch):
    plain, fast, inputs = pair("lifting")
    monkeypatch.setattr(tsfast.backends, "extension", None)
    with tsfast.use_backend("reference"):
        assert_same(results(fast, inputs), results(plain, inputs))
        for model in (plain, fast):
            CHANGES["forward hook"](model)
        assert_runs_its_own_code(plain, fast, inputs, "carries a hook")


@pytest.mark.parametrize("name", ["revin", "clustered", "darts, even"])
def test_a_call_too_small_to_gain_is_left_to_the_module(name, launches):
    _, fast, inputs = pair(name)
    fast(*inputs)
    assert not launches
    fast(*(x.repeat(1000, 1, 1) for x in inputs))
    assert launches


def test_a_mask_is_left_to_the_module(launches):
    plain, fast, (x,) = pair("causal")
    mask = torch.eye(40, dtype=torch.bool)
    for args, named in [((mask,), {}), ((), {"attn_mask": mask})]:
        assert_same(fast.part(x, *args, **named), plain.part(x, *args, **named))
    assert not launches
    assert_same(fast.part(x=x, tau=x), plain.part(x, tau=x))
    assert launches
