"""A model's own code gets the operators, and everything else about it stays as it was."""

import copy
import gc
import io
import pickle
import sys
import weakref

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.checkpoint import checkpoint

import tsfast
from standins import upstream
from tests.interop.kinds import assert_same
from tests.interop.test_ordinary_uses import one_rank  # noqa: F401
from tsfast._runtime.torch_private import count_function_modes
from tsfast.interop import _scopes, explain, restore


class Net(nn.Module):
    def __init__(self, rate=0.0):
        super().__init__()
        self.convolution, self.widen = nn.Conv1d(8, 64, 3, padding=1), nn.Linear(64, 256)
        self.attention = nn.MultiheadAttention(256, 4, rate, batch_first=True)
        self.head, self.rate = nn.Linear(256, 2), rate

    def middle(self, x):
        x = F.dropout(F.gelu(self.widen(x)), self.rate, self.training)
        return self.attention(x, x, x, need_weights=False)[0]

    def forward(self, x):
        return self.head(self.middle(self.convolution(x.mT).mT))


def step(model, call=None):
    y = (call or model)(torch.randn(16, 40, 8, generator=torch.Generator().manual_seed(1)))
    return y, torch.autograd.grad(y.sin().sum(), [p for p in model.parameters() if p.requires_grad])


def taken(model):
    return set(vars(model)["_tsfast_scope"].counts) - {"linear"}  # That depends on the CPU's maker.


@pytest.fixture
def pair():
    plain = Net()
    return plain, tsfast.accelerate(copy.deepcopy(plain))


def test_results_classes_and_keys_stay_and_restore_leaves_nothing(pair):
    plain, fast = pair
    first = step(fast)
    assert_same(first, step(plain))
    torch.testing.assert_close(step(fast), first, rtol=0, atol=0)
    assert taken(fast) == {"convolution", "GELU", "attention"}
    assert [*map(type, fast.modules())] == [*map(type, plain.modules())]
    assert fast.state_dict().keys() == plain.state_dict().keys()
    assert explain(fast) == [] and "1 convolution" in str(explain(fast))
    assert [vars(m).keys() for m in restore(fast).modules()] == [
        vars(m).keys() for m in plain.modules()
    ]
    assert str(explain(fast)) == ""


def test_compare_shows_the_operators():
    comparison = tsfast.compare(Net(0.1), torch.randn(16, 40, 8))
    assert "1 dropout" in repr(comparison) and 0 < comparison.gradient_error < 1e-4


def test_a_forced_backend_decides(pair):
    plain, fast = pair
    with tsfast.use_backend("reference"):
        torch.testing.assert_close(step(fast), step(plain), rtol=0, atol=0)
    with tsfast.use_backend("cpu"):
        fast(torch.randn(1, 3, 8))
    assert len(vars(fast)["_tsfast_scope"].counts) == 4


def test_tiny_operators_pay_for_a_mode_once(monkeypatch):
    class Loop(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell, self.head = nn.Linear(4, 4), nn.Conv1d(4, 2048, 3)

        def forward(self, x):
            for _ in range(20):
                depths.append(count_function_modes())
                x = self.cell(x).tanh()
            return self.head(x.mT)

    depths, model = [], tsfast.accelerate(Loop())
    results = [model(torch.ones(2, 50, 4)) for _ in range(2)]
    assert depths == [1] * 20 + [0] * 20 and torch.equal(*results)
    assert vars(model)["_tsfast_scope"].counts == {"convolution": 2}


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("part", ["a method", "the model"])
def test_a_checkpoint_draws_the_same_masks_again(reentrant, part):
    runs = []

    class Saving(Net):
        def middle(self, x):
            if part == "a method":
                return checkpoint(self.noted, x, use_reentrant=reentrant)
            return self.noted(x)

        def noted(self, x):
            runs.append(super().middle(x))
            return runs[-1].sin()

    model, x = tsfast.accelerate(Saving(0.3)), torch.randn(16, 40, 8, requires_grad=True)
    for _ in range(2):
        y = model(x) if part == "a method" else checkpoint(model, x, use_reentrant=reentrant)
        y.sum().backward()
        assert torch.equal(runs.pop(), runs.pop()) and "attention" in taken(model)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_no_mode_outlives_an_error(error, pair):
    def interrupt(*_):
        raise error

    pair[1].widen.register_forward_hook(interrupt)
    with pytest.raises(error):
        step(pair[1])
    assert count_function_modes() == 0 and _scopes._thread.mode is None


def test_hooks_and_other_modes_see_what_they_did(pair):
    class Listing(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            seen.append(function)
            return function(*args, **(kwargs or {}))

    lists = []
    for model in pair:
        seen = []
        model.widen.register_forward_hook(
            lambda _, args, y, seen=seen: seen.append(y.stride()) or -y
        )
        with Listing():
            model(torch.ones(16, 40, 8))
        lists.append([own for own in seen if own in (F.conv1d, F.gelu) or type(own) is tuple])
    assert lists[0] == lists[1] and len(lists[0]) == 3
    assert_same(step(pair[1]), step(pair[0]))


def test_a_copy_and_a_replica_use_their_own_weights(pair, monkeypatch):
    replicating = sys.modules["torch.nn.parallel.replicate"]
    monkeypatch.setattr(
        replicating,
        "_broadcast_coalesced_reshape",
        lambda tensors, devices, detach=False: [[t * 0 for t in tensors] for _ in devices],
    )
    twin, x = copy.deepcopy(pair[1]), torch.randn(16, 40, 8)
    nn.init.zeros_(twin.head.weight)
    assert torch.equal(twin(x)[0, 0], twin.head.bias) and taken(twin) and not taken(pair[1])
    assert not replicating.replicate(pair[1], [0, 1])[1](x).any()


def test_a_model_is_freed_at_once():
    gc.disable()
    try:
        model = tsfast.accelerate(nn.Sequential(nn.Linear(64, 64)))
        gc.collect()
        reference = weakref.ref(model)
        del model
        assert reference() is None
    finally:
        gc.enable()


def test_a_pickle_names_tsfast_only_if_a_module_is_swapped(pair):
    assert b"tsfast." not in pickle.dumps(pair[1])
    assert_same(step(pickle.loads(pickle.dumps(pair[1]))), step(pair[0]))
    pair[1].extra = upstream.SeriesDecomp(5, time_is_last=False)
    loaded = pickle.loads(pickle.dumps(tsfast.accelerate(pair[1])))
    assert_same(step(loaded), step(pair[0]))
    assert taken(loaded)


def scripted(model):
    torch.jit.save(torch.jit.script(model), file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))


def lora(model):
    from peft import LoraConfig, get_peft_model

    return get_peft_model(model, LoraConfig(target_modules=["widen"], init_lora_weights=False))


TOOLS = {
    "compile": lambda m: torch.compile(m, fullgraph=True, backend="aot_eager"),
    "compile in place": lambda m: m.compile(fullgraph=True, backend="aot_eager") or m,
    "compile a part": lambda m: setattr(m, "widen", torch.compile(m.widen, backend="eager")) or m,
    "export": lambda m: torch.export.export(m, (torch.ones(16, 40, 8),)).module(),
    "strict export": lambda m: torch.export.export(
        m, (torch.ones(16, 40, 8),), strict=True
    ).module(),
    "script": scripted,
    "trace": lambda m: torch.jit.trace(m, torch.ones(16, 40, 8), check_trace=False),
    "fx": torch.fx.symbolic_trace,
    "quantize": lambda m: torch.ao.quantization.quantize_dynamic(m, {nn.Linear}),
    "lora": lora,
    "weight norm": lambda m: nn.utils.parametrizations.weight_norm(m.widen) and copy.deepcopy(m),
    "vmap": lambda m: lambda x: torch.func.vmap(m)(x[None])[0],
    "autocast": lambda m: torch.autocast("cpu")(m),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tool", TOOLS)
def test_other_tools_work_as_before(tool, pair):
    if tool in ("script", "trace") and not hasattr(torch.jit, "trace"):
        pytest.skip("this PyTorch has no TorchScript")
    results, x = [], torch.randn(16, 40, 8)
    torch.compiler.reset()
    for model in pair:
        torch.manual_seed(0)
        results.append(TOOLS[tool](model)(x))
    torch.testing.assert_close(*results, rtol=1e-4, atol=3e-3 if tool == "quantize" else 1e-5)


def test_fully_shard(pair, one_rank):  # noqa: F811
    grads = []
    for model in pair:
        for part in (model.widen, model.convolution, model):
            fully_shard(part, mesh=one_rank)
        model(torch.ones(16, 40, 8)).sin().sum().backward()
        grads.append([p.grad.full_tensor() for p in model.parameters()])
    assert_same(*grads)
    assert taken(pair[1])


@pytest.mark.filterwarnings("ignore")
def test_pytorchs_encoder_keeps_its_fast_path_and_so_its_zeros():
    layer = nn.TransformerEncoderLayer(64, 4, 64, batch_first=True)
    plain, x = nn.TransformerEncoder(layer, 2).eval(), torch.randn(3, 9, 64)
    fast, hidden = (
        tsfast.accelerate(copy.deepcopy(plain)),
        torch.arange(9) > torch.arange(4, 7)[:, None],
    )
    with torch.no_grad():
        assert_same(fast(x, src_key_padding_mask=hidden), plain(x, src_key_padding_mask=hidden))


def test_a_native_model_within_another_is_still_one_call(launches):
    model = tsfast.accelerate(nn.Sequential(tsfast.models.SCINet(16, 8, 3), nn.Linear(3, 2000)))
    model(torch.randn(2, 16, 3))
    assert launches == [("replay", "forward")]
