"""No shape is served before it has been checked."""

import copy
import functools
import warnings

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import tsfast
from standins import upstream
from tests.interop.kinds import KINDS, assert_same, each_kind, pair, results
from tsfast.backends import FallbackWarning
from tsfast.interop import _guard


def at_one_batch(module, edit):
    class Special(type(module)):
        @functools.wraps(type(module).forward)
        def forward(self, x, *rest, **named):
            return super().forward(edit(x) if len(x) % 7 == 6 else x, *rest, **named)

    module.__class__ = Special


@pytest.mark.parametrize(
    "edit",
    [lambda x: x / 2, lambda x: x.clamp(max=1e6), lambda x: x.detach() + 0 * x],
    ids=["values", "rare values", "gradient"],
)
@each_kind
def test_a_branch_on_a_size_that_the_probe_did_not_try(name, edit, launches):
    plain, _, inputs = pair(name)
    at_one_batch(plain.part, edit)
    fast = tsfast.accelerate(copy.deepcopy(plain))
    special = [torch.randn(13, *shape[1:]) for shape in KINDS[name][2]]
    with pytest.warns(FallbackWarning, match=r"at the shape \[13, "):
        assert_same(results(fast, special), results(plain, special))
    assert not launches
    assert_same(results(fast, inputs), results(plain, inputs))
    assert launches


class ByLength(upstream.SeriesDecomp):
    def forward(self, x):
        return super().forward(2 * x if x.shape[1] == self.seq_len else x)


@pytest.mark.parametrize("dynamic", [False, True])
def test_under_a_compiler(dynamic, launches):
    plain = ByLength(3, False)
    plain.seq_len = 96
    torch.compiler.reset()
    fast = tsfast.accelerate(copy.deepcopy(plain))
    compiled = torch.compile(fast, fullgraph=True, backend="eager", dynamic=dynamic)
    with warnings.catch_warnings(action="ignore"):
        for x in (torch.randn(2, 40, 3), torch.randn(2, 96, 3)):
            assert_same(compiled(x), plain(x))
    assert bool(launches) != dynamic


@pytest.fixture
def checks(monkeypatch):
    seen, check = [], _guard.problem_at
    monkeypatch.setattr(_guard, "problem_at", lambda *case: seen.append(case) or check(*case))
    return seen


def test_a_stream_of_new_shapes_runs_the_modules_own_code_and_a_repeat_is_fused(checks, launches):
    plain, fast, _ = pair("darts, odd")
    for length in range(10, 70):
        x = torch.randn(2, length, 3)
        assert_same(fast(x), plain(x))
    assert len(checks) == len(launches) == 4
    fast(x), fast(x)
    assert (len(checks), len(launches)) == (5, 6)


def test_both_runs_of_a_checkpoint_take_the_same_way():
    _, fast, _ = pair("encoder layer")
    for length in range(2, 12):
        x, grads = torch.randn(2, length, 8, requires_grad=True), []
        for run in (lambda x: checkpoint(fast, x, use_reentrant=False), fast.train()):
            torch.manual_seed(0)
            grads += torch.autograd.grad(run(x)[0].sin().sum(), x)
        assert_same(*grads)


def test_a_check_leaves_the_random_state_alone():
    _, fast, inputs = pair("tree")
    state = torch.get_rng_state()
    fast(torch.ones(3, 29, 3)), fast(*inputs)
    assert torch.equal(torch.get_rng_state(), state)
