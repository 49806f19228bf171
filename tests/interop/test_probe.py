"""What people change in a copied module. None of it may be swapped away."""

import inspect
import random
import types

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from standins import upstream
from tests.interop.kinds import build, each_kind
from tsfast.interop import explain


def assert_left_alone(model, reason):
    classes = [type(part) for part in model.modules()]
    with pytest.warns(UserWarning, match=f"swapped nothing: .*{reason}"):
        tsfast.accelerate(model)
    assert [type(part) for part in model.modules()] == classes


class Clipped(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return grad.clamp(-1e6, 1e6)


def counted(self, x):
    self.calls += 1
    return x


def kept(self, x):
    self.latest = x.detach()
    return x


def listed(self, x):
    self.sizes.append(len(x))
    return x


def hooked(self, x):
    if x.requires_grad:
        x.register_hook(lambda grad: grad.clamp(-1e6, 1e6))
    return x


# What is done to the input, and the reason that is given.
EDITS = {
    "dropout": (lambda self, x: self.extra(x), "does not compute"),
    "functional dropout": (lambda self, x: F.dropout(x, 1e-4, self.training), "does not compute"),
    "rare skip": (lambda self, x: 0 * x if torch.rand(()) < 1e-9 else x, "random numbers"),
    "rare skip in Python": (lambda self, x: 0 * x if random.random() < 1e-9 else x, "random num"),
    "clamp": (lambda self, x: x.clamp(-1e4, 1e4), "uses clamp"),
    "nan_to_num": (lambda self, x: x.nan_to_num(), "uses nan_to_num"),
    "test for NaN": (lambda self, x: 0 * x if x.isnan().any() else x, "uses isnan"),
    "test of a value": (lambda self, x: x / 2 if x.sum().item() > 1e9 else x, "value in Python"),
    "large batch": (lambda self, x: x / 2 if len(x) > 64 else x, "at some sizes"),
    "single sample": (lambda self, x: x / 2 if len(x) == 1 else x, "at some sizes"),
    "no_grad": (lambda self, x: x if torch.is_grad_enabled() else x / 2, "does not compute"),
    "counter": (counted, "changes its calls"),
    "kept result": (kept, "changes its latest"),
    "growing list": (listed, "changes its sizes"),
    "buffer": (lambda self, x: x * self.gate, "reads gate"),
    "configuration": (lambda self, x: x * self.config.gain, "reads config"),
    "gradient hook": (hooked, "hooks a gradient"),
    "own gradient": (lambda self, x: Clipped.apply(x), "its own gradient"),
    "in place": (lambda self, x: x.mul_(1), "edits its input"),
}


def edited(module, edit):
    class Edited(type(module)):
        def forward(self, x, *rest):
            return super().forward(edit(self, x), *rest)

    module.__class__, module.extra = Edited, nn.Dropout(0.0)
    module.calls, module.sizes, module.config = 0, [], types.SimpleNamespace(gain=1.0)
    module.register_buffer("gate", torch.ones(()))
    return module


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", ["decomposition", "encoder layer", "revin"])
def test_an_edit_that_random_inputs_do_not_show(name, edit):
    function, reason = EDITS[edit]
    assert_left_alone(edited(build(name)[0].part, function), reason)


@each_kind
def test_every_adapter_sees_them(name):
    if name == "mean of decompositions":
        pytest.skip("one more child makes it another kind")
    for edit, is_swapped in [(lambda self, x: x, True), (EDITS["dropout"][0], False)]:
        module = edited(build(name)[0].part, edit)
        assert ("would swap" in explain(module)[0].reason) == is_swapped


def test_a_limit_on_the_length():
    module = edited(build("revin")[0].part, lambda self, x: x[:, -512:])
    assert_left_alone(module, "at some sizes")


class OneDropoutFewer(upstream.EncoderLayer):
    def feed_forward(self, x):
        return self.dropout(self.conv2(self.activation(self.conv1(x.mT))).mT)


class EarlyDropout(upstream.EncoderLayer):
    def feed_forward(self, x):
        return self.dropout(self.conv2(self.activation(self.dropout(self.conv1(x.mT)))).mT)


class Destationary(upstream.FullAttention):
    def logits(self, queries, keys, tau):
        return super().logits(queries, keys, tau) * (1 if tau is None else tau[..., None, None])


class Sampled(upstream.FullAttention):
    def logits(self, queries, keys, tau):
        order = torch.randperm(keys.shape[1])
        return super().logits(queries, keys[:, order], tau)[..., order.argsort()]


class Scaled(upstream.TslibTree):
    def forward(self, x):
        return super().forward(x) * (1.001 if self.training else 1)


class Detached(upstream.TslibTree):
    def forward(self, x):
        return super().forward(x.detach() + 0 * x)


def altered(change):
    tree = upstream.TslibTree(3, 1)
    change(tree, tree.SCINet_Tree_odd.working_block.modules_odd.causal_conv)
    return tree


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: OneDropoutFewer(8, 8, 2, dropout=0.0), "does not compute"),
        (lambda: EarlyDropout(8, 8, 2), "does not compute"),
        (lambda: upstream.EncoderLayer(8, 8, 2, activation=F.silu), "uses silu"),
        (lambda: upstream.EncoderLayer(8, 8, 2, inner=Destationary), "use of tau or delta"),
        (lambda: upstream.EncoderLayer(8, 8, 2, inner=Sampled), "random numbers"),
        (lambda: upstream.EncoderLayer(8, 8, 2, output_attention=True), "attention weights"),
        (lambda: Scaled(3, 1), "does not compute what the fused op does"),
        (lambda: Detached(3, 1), "does not compute what the fused op does"),
        (lambda: altered(lambda t, b: b.__setitem__(2, nn.ReLU())), "other layers"),
        (lambda: altered(lambda t, b: setattr(b[3], "p", 0.3)), "differ in size or dropout"),
        (
            lambda: altered(lambda t, b: b[1].register_forward_hook(print)),
            r"causal_conv\.1 carries a hook",
        ),
        (lambda: altered(lambda t, b: t.register_full_backward_hook(print)), "it carries a hook"),
        (lambda: altered(lambda t, b: setattr(t, "forward", abs)), "forward replaced"),
        (lambda: altered(lambda t, b: nn.utils.parametrizations.weight_norm(b[1])), "other layers"),
        (lambda: altered(lambda t, b: delattr(t.working_block, "modules_odd")), "unusual form"),
        (lambda: type("EncoderLayer", (nn.ReLU,), {})(), "encoder layer.* lacks attention, conv1"),
        (lambda: nn.LayerNorm(2), "no module of a kind that it knows"),
    ],
)
def test_an_altered_module_is_left_alone_with_the_reason(make, reason):
    assert_left_alone(make(), reason)


def test_a_skip_beside_a_swap_is_logged_and_explained(caplog):
    model = nn.Sequential(upstream.TslibTree(3, 0), Scaled(3, 0))
    with torch.inference_mode():
        tsfast.accelerate(model)
    assert "1: SCINet tree, not swapped: it does not compute" in caplog.text
    assert [(swap.path, swap.swapped) for swap in explain(model)] == [("0", True), ("1", False)]


def test_the_parts_of_an_unknown_block_are_still_swapped():
    class Block(upstream.AdpWaveletBlock):
        def penalty(self, x, c, d):
            return d.square().mean()

    swaps = explain(tsfast.accelerate(Block(3, 3, 12)))
    assert [(swap.path, swap.swapped) for swap in swaps] == [("", False), ("wavelet", True)]


def test_a_class_that_belongs_to_no_module_is_swapped():
    namespace = {}
    exec(inspect.getsource(upstream), namespace)
    module = tsfast.accelerate(namespace["SeriesDecomp"](5, time_is_last=False))
    assert "not swapped" not in tsfast.interop.explain(module)
