"""Every op under PyTorch's transforms, compilers and checkpoints."""

import contextlib
import threading

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import tsfast
from cases import OPS
from tsfast import ops

each_op = pytest.mark.parametrize("name", OPS)
pytestmark = pytest.mark.filterwarnings("ignore::tsfast.backends.FallbackWarning")


def of_input(name, module=ops):
    """The op's first output as a function of its first tensor, and that tensor."""
    call = OPS[name].build(2, **OPS[name].tiny or OPS[name].small[0])
    x, *rest = call.tensors
    return lambda x: call(x, *rest, module=module)[0], x


def by_dual_numbers(function, primals, tangents):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(*primals, *tangents)))


@each_op
@pytest.mark.parametrize("jvp", [torch.func.jvp, by_dual_numbers])
def test_tangents_under_compile(name, jvp):
    function, x = of_input(name)
    direction = torch.randn_like(x)

    def tangent(x):
        return jvp(function, (x,), (direction,))[1]

    torch.compiler.reset()
    expected = tangent(x)
    assert expected.any()
    torch.testing.assert_close(torch.compile(tangent, backend="aot_eager")(x), expected)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev, torch.func.jacfwd])
def test_other_transforms_under_compile(transform):
    function, x = of_input("sci_tree")
    derivative = transform(lambda x: function(x).square().sum())
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(derivative, backend="aot_eager")(x), derivative(x))


def test_a_tangent_of_a_weight_alone():
    x, weight, direction = torch.randn(2, 9, 3), torch.randn(4, 3, 3), torch.randn(4, 3, 3)
    _, tangent = by_dual_numbers(lambda w: ops.time_convolution(x, w), [weight], [direction])
    torch.testing.assert_close(tangent, ops.time_convolution(x, direction))


@pytest.mark.parametrize("jvp", [torch.func.jvp, by_dual_numbers])
def test_an_exported_program_refuses_tangents(jvp):
    x = torch.randn(2, 9, 3)
    program = torch.export.export(tsfast.nn.Decomposition(3), (x,)).module()
    with pytest.raises(RuntimeError, match="decompose has no forward-mode derivative"):
        jvp(lambda x: program(x)[0], (x,), (x,))


@each_op
def test_a_tensor_kept_from_a_finished_transform(name):
    function, x = of_input(name)
    kept = []
    torch.func.grad(lambda x: (kept.append(x * 1), x.sum())[1])(x)
    with tsfast.use_backend("cpu"):
        torch.testing.assert_close(function(kept[0]), function(x))


class _OwnCheckpoint(torch.autograd.Function):
    """As other libraries write it."""

    @staticmethod
    def forward(ctx, function, x):
        ctx.kept = function, x.detach().requires_grad_(), torch.get_rng_state()
        return function(x)

    @staticmethod
    def backward(ctx, grad):
        function, x, state = ctx.kept
        with torch.enable_grad(), torch.random.fork_rng([]):
            torch.set_rng_state(state)
            function(x).backward(grad)
        return None, x.grad


CHECKPOINTS = {
    "reentrant": lambda function, x: checkpoint(function, x, use_reentrant=True),
    "hooked": lambda function, x: checkpoint(function, x, use_reentrant=False),
    "own": _OwnCheckpoint.apply,
}


def block(name):
    return contextlib.nullcontext() if name is None else tsfast.use_backend(name)


def gradient(function, x, forward, backward):
    torch.manual_seed(1)
    x = x.detach().requires_grad_()
    with block(forward):
        y = function(x)
    with block(backward):
        y.square().sum().backward()
    return x.grad


@each_op
@pytest.mark.parametrize("kind", CHECKPOINTS)
@pytest.mark.parametrize(("forward", "backward"), [("reference", None), (None, "reference")])
def test_a_checkpoint_runs_again_on_the_same_backend(name, kind, forward, backward, launches):
    call = OPS[name].build(2, **OPS[name].small[0])
    x, *rest = call.tensors
    seed = {} if name == "sci_tree" else call.seed  # One draws from the generator.

    def function(x):
        return call.function(ops, x, *rest, **seed)[0]

    expected, count = gradient(function, x, forward, None), len(launches)
    got = gradient(lambda x: CHECKPOINTS[kind](function, x), x, forward, backward)
    assert torch.equal(got, expected)
    assert len(launches) == count + 3 * count // 2


@pytest.mark.parametrize("inner", CHECKPOINTS)
@pytest.mark.parametrize("outer", CHECKPOINTS)
@pytest.mark.parametrize("around", [None, "reference"])
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_checkpoints_and_blocks_nest(outer, inner, around):
    tree, x = tsfast.nn.SCITree(3, levels=2, dropout=0.5), torch.randn(2, 8, 3)

    def run(outer, inner):
        def middle(x):
            x = inner(tree, tree(x)).sin()
            with tsfast.use_backend("cpu" if around else "reference"):
                return tree(inner(tree, x))

        return gradient(lambda x: outer(middle, x), x, around, "cpu")

    expected = run(*[lambda function, x: function(x)] * 2)
    torch.testing.assert_close(run(CHECKPOINTS[outer], CHECKPOINTS[inner]), expected)


def test_a_block_around_backward_still_holds_for_hooks(launches):
    x = torch.randn(2, 8, 3, requires_grad=True)
    x.register_hook(lambda grad: ops.decompose(grad, 3)[0])
    with tsfast.use_backend("reference"):
        x.sin().sum().backward()
    assert not launches


def _compiling(pause):
    torch.compiler.reset()
    torch.compile(lambda x: x.sin(), backend=lambda graph, _: (pause(), graph)[1])(torch.ones(2))


class _Pausing(torch.nn.Module):
    def __init__(self, pause):
        super().__init__()
        self.pause = pause

    def forward(self, x):
        self.pause()
        return x.sin()


def _in_a_dual_level(pause):
    with forward_ad.dual_level():
        pause()


ELSEWHERE = {
    "compile": _compiling,
    "export": lambda pause: torch.export.export(_Pausing(pause), (torch.ones(2),)),
    "onnx": lambda pause: torch.onnx.export(_Pausing(pause), (torch.ones(2),), verbose=False),
    "dual level": _in_a_dual_level,
}


@pytest.mark.parametrize("activity", ELSEWHERE)
def test_another_thread_changes_no_eager_call(activity, launches):
    def observe():
        launches.clear()
        tsfast._runtime.signatures.known.clear()
        torch.manual_seed(0)
        results = [function(x) for function, x in map(of_input, OPS)]
        results += [function(x) for function, x in (of_input(n, tsfast.reference) for n in OPS)]
        results.append(ops.dropout(torch.ones(1, 9, 2), 0.5))
        with pytest.raises(ValueError, match="not positive definite"):
            ops.covariance_sample(torch.zeros(2), -torch.eye(2), torch.ones(1, 2))
        with pytest.raises(ValueError, match="window must be positive"):
            ops.decompose(torch.ones(1, 4, 1), torch.tensor([0]))
        return results, list(launches)

    if activity == "onnx":
        import onnxscript  # noqa: F401 (Here, a missing peer skips.)
    alone, inside, done = observe(), threading.Event(), threading.Event()
    thread = threading.Thread(
        target=ELSEWHERE[activity], args=[lambda: (inside.set(), done.wait(100))]
    )
    thread.start()
    try:
        assert inside.wait(100)
        beside = observe()
    finally:
        done.set()
        thread.join()
    assert beside[1] == alone[1]
    torch.testing.assert_close(beside[0], alone[0])


def test_one_compiled_graph_serves_any_batch_and_length(launches):
    tree = tsfast.nn.SCITree(3, levels=2)
    torch.compiler.reset()
    compiled = torch.compile(tree, dynamic=True, fullgraph=True)
    for count, shape in enumerate([(4, 16, 3), (9, 21, 3)]):
        x = torch.randn(shape)
        with torch.compiler.set_stance("fail_on_recompile" if count else "default"):
            launches.clear()
            got = gradient(compiled, x, None, None)
        assert launches == [("sci_tree", "forward"), ("sci_tree", "backward")]
        torch.testing.assert_close(got, gradient(tree, x, None, None))
