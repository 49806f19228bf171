"""Whatever a swapped module's code reads may change, and change back."""

import copy
import types
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from standins import upstream
from tests.interop.kinds import assert_same, each_kind, pair, results
from tsfast.backends import FallbackWarning
from tsfast.interop import _adapter

SOURCE = """
import types
import torch.nn.functional as F
from torch import nn
from standins.upstream import SeriesDecomp

NUMBER, PAIR, LIST, TABLE, LATER = 1.0, (1.0, 2.0), [1.0], {"gain": {"x": 1.0}}, None
CONFIG, ACTIVATION = types.SimpleNamespace(gain=1.0), nn.Identity()

class Settings:
    gain = 1.0

def helper(x, gain=1.0):
    return x * gain

class Split(SeriesDecomp):
    gains = (1.0,)

    def forward(self, x):
        x = x * NUMBER * PAIR[0] * sum(LIST) * TABLE["gain"]["x"] * CONFIG.gain * Settings.gain
        x = ACTIVATION(helper(x)) * self.gains[0] * getattr(self, "_gain", 1)
        x = F.pad(self.scaled(x), (0, 0))
        return super().forward(x if LATER is None else x * LATER)

    @staticmethod
    def scaled(x):
        return x
"""


def halved(x, gain=1.0):
    return x / 2


def tripled(function):
    return lambda *args, **named: 3 * function(*args, **named)


# Each takes the source's namespace and a module, and gives a patch.
CHANGES = {
    "number": lambda s, m: mock.patch.dict(s, NUMBER=2.0),
    "number to tensor": lambda s, m: mock.patch.dict(s, NUMBER=torch.full((3,), 2.0)),
    "None to tensor": lambda s, m: mock.patch.dict(s, LATER=torch.full((3,), 2.0)),
    "tuple": lambda s, m: mock.patch.dict(s, PAIR=(2.0, 2.0)),
    "list": lambda s, m: mock.patch.dict(s, LIST=[1.0, 1.0]),
    "nested item": lambda s, m: mock.patch.dict(s["TABLE"]["gain"], x=2.0),
    "object's attribute": lambda s, m: mock.patch.object(s["CONFIG"], "gain", 2.0),
    "module": lambda s, m: mock.patch.dict(s, ACTIVATION=nn.Tanh()),
    "another class's attribute": lambda s, m: mock.patch.object(s["Settings"], "gain", 2.0),
    "class's tuple": lambda s, m: mock.patch.object(s["Split"], "gains", (2.0,)),
    "new class attribute": lambda s, m: mock.patch.object(s["Split"], "_gain", 2, create=True),
    "private attribute": lambda s, m: mock.patch.dict(vars(m), _gain=2),
    "instance's method": lambda s, m: mock.patch.dict(vars(m), scaled=halved),
    "method of its present class": lambda s, m: mock.patch.object(
        type(m), "scaled", staticmethod(halved)
    ),
    "reloaded function": lambda s, m: Set(s["helper"], "__code__", halved.__code__),
    "default": lambda s, m: Set(s["helper"], "__defaults__", (2.0,)),
    "PyTorch's function": lambda s, m: mock.patch.object(F, "pad", tripled(F.pad)),
}


class Set:
    def __init__(self, *arguments):
        self.arguments = arguments

    def __enter__(self):
        self.old = getattr(*self.arguments[:2])
        setattr(*self.arguments)

    def __exit__(self, *_):
        setattr(*self.arguments[:2], self.old)


def built():
    scope = {"__name__": "a_notebook"}
    exec(SOURCE, scope)
    return scope, scope["Split"](3, False)


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_and_its_undoing(change, launches):
    (scope, fast), (other, plain), x = built(), built(), torch.randn(2, 8, 3)
    before = tsfast.accelerate(fast)(x)
    with CHANGES[change](other, plain):
        expected = plain(x)
    assert launches and not torch.allclose(expected[0], before[0])
    with CHANGES[change](scope, fast), pytest.warns(FallbackWarning, match="its own, slower"):
        assert_same(fast(x), expected)
    launches.clear()
    assert_same(fast(x), before)
    assert launches


@pytest.mark.parametrize("change", ["number", "nested item", "object's attribute"])
def test_a_change_after_compiling(change):
    (scope, fast), x = built(), torch.randn(2, 8, 3)
    torch.compiler.reset()
    compiled = torch.compile(tsfast.accelerate(fast), fullgraph=True, backend="eager")
    before = compiled(x)
    with CHANGES[change](scope, fast), warnings.catch_warnings(action="ignore"):
        assert_same(compiled(x), tuple(2 * y for y in before))


def test_the_variables_of_an_installed_package_count_too():
    scope, x = {"__name__": "installed"}, torch.randn(2, 8, 3)
    exec(compile(SOURCE, "site-packages/installed.py", "exec"), scope)
    fast = tsfast.accelerate(scope["Split"](3, False))
    before, scope["CONFIG"].gain = fast(x), 2.0
    with pytest.warns(FallbackWarning, match="CONFIG.gain"):
        assert_same(fast(x), tuple(2 * y for y in before))


def test_a_list_that_grows():
    (scope, fast), x = built(), torch.randn(2, 8, 3)
    before = tsfast.accelerate(fast)(x)
    scope["LIST"].append(1.0)
    with pytest.warns(FallbackWarning, match="the global LIST"):
        assert_same(fast(x), tuple(2 * y for y in before))


@pytest.mark.parametrize("value", [torch.ones(()), np.ones(())])
def test_a_global_array_could_be_edited_unseen(value):
    scope, module = built()
    scope["NUMBER"] = value
    with pytest.warns(UserWarning, match="reads the global NUMBER, a .* could change unnoticed"):
        tsfast.accelerate(module)


@each_kind
def test_what_the_code_does_not_read_leaves_it_fused(name, launches, monkeypatch):
    _, fast, inputs = pair(name)
    for count in range(3):
        launches.clear()
        fast.part.calls_so_far, fast.part.notes = count, types.SimpleNamespace()
        monkeypatch.setattr(type(fast.part), "instances", count, raising=False)
        fast(*inputs)
        assert launches


@each_kind
def test_a_method_of_any_part_is_reloaded(name, launches):
    plain, fast, inputs = pair(name)
    for kind in {type(part) for part in _adapter.all_parts(plain.part)}:
        function = kind.forward
        if function is nn.Module.forward or function.__module__.startswith("torch"):
            continue
        with Set(function, "__code__", function.__code__.replace()), pytest.warns(FallbackWarning):
            launches.clear()
            copy.deepcopy(fast)(*inputs)
            assert not launches
    assert_same(results(fast, inputs), results(plain, inputs))
    assert launches


def test_a_function_that_is_a_setting_is_reloaded():
    def activation(x):
        return F.gelu(x)

    plain, x = upstream.EncoderLayer(8, 8, 2, activation=activation).eval(), torch.randn(2, 5, 8)
    fast = tsfast.accelerate(copy.deepcopy(plain))
    activation.__code__ = (lambda x: F.relu(x)).__code__
    with pytest.warns(FallbackWarning):
        assert_same(fast(x), plain(x))
