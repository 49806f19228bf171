"""What every op promises, on every backend and instruction set."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import tsfast
from cases import OPS
from cases.parity import assert_parity, results
from tsfast._runtime.fused import OPS as FUSED

each_op = pytest.mark.parametrize("name", OPS)


def first_call(name, batch=3):
    interpreted = tsfast.backends.requested() == "triton" and not torch.cuda.is_available()
    return OPS[name].build(batch, **(interpreted and OPS[name].tiny) or OPS[name].small[0])


def _sliced(tensor):
    wider = tensor.new_full([2 * size + 1 for size in tensor.shape], torch.nan)
    return wider[(slice(1, None, 2),) * tensor.dim()].copy_(tensor)


LAYOUTS = {
    "contiguous": lambda tensor: tensor,
    "transposed": lambda tensor: tensor.mT.contiguous().mT if tensor.dim() > 1 else tensor,
    "batch last": lambda tensor: tensor.movedim(0, -1).contiguous().movedim(-1, 0),
    "sliced": _sliced,
    "offset": lambda tensor: torch.cat([tensor, tensor], -1)[..., tensor.shape[-1] :],
    "expanded": lambda tensor: tensor[:1].expand(tensor.shape),
}


def incoming_like(call, tensors, layout):
    with torch.no_grad():
        return [layout(torch.randn_like(output)) for output in call(*tensors)]


def test_the_suite_covers_every_op():
    assert set(OPS) == set(FUSED) == set(tsfast.reference.__all__)


@pytest.mark.parametrize(
    ("name", "index"), [(name, index) for name, op in OPS.items() for index in range(len(op.small))]
)
def test_small_shapes(name, index, build):
    call = OPS[name].build(2 if build.interpreted else 19, **OPS[name].small[index])
    assert_parity(call, build.put(call.tensors))


@pytest.mark.parametrize(
    ("name", "index"), [(name, index) for name, op in OPS.items() for index in range(len(op.large))]
)
def test_large_shapes(name, index, build):
    if build.interpreted:
        pytest.skip("too slow for Triton's interpreter; it runs on a GPU")
    batch, arguments = OPS[name].large[index]
    call = OPS[name].build(batch, **arguments)
    assert_parity(call, build.put(call.tensors))


@each_op
def test_any_shape_and_strides(name, build):
    layouts = st.sampled_from(sorted(LAYOUTS))

    @settings(max_examples=3 if build.interpreted else 40)
    @given(st.integers(1, 2 if build.interpreted else 20), OPS[name].strategy, layouts, layouts)
    def check(batch, arguments, layout, incoming_layout):
        torch.manual_seed(0)
        call = OPS[name].build(batch, **arguments)
        tensors = [LAYOUTS[layout](tensor) for tensor in build.put(call.tensors)]
        assert_parity(call, tensors, incoming_like(call, tensors, LAYOUTS[incoming_layout]))

    check()


@each_op
@pytest.mark.parametrize("layout", ["transposed", "sliced"])
def test_strided_input_and_a_gradient_of_stride_zero(name, layout, fused):
    call = first_call(name, batch=1 if layout == "sliced" else 3)
    tensors = [LAYOUTS[layout](tensor) for tensor in fused.put(call.tensors)]
    ones = incoming_like(call, tensors, lambda grad: grad.new_ones(()).expand(grad.shape))
    assert_parity(call, tensors, ones)


@each_op
def test_empty_batch(name, backend):
    call = first_call(name, batch=0)
    got, incoming = results(call, backend.put(call.tensors))
    assert all(output.shape[0] == 0 for output in got[: len(incoming)])
    for grad, tensor in zip(got[len(incoming) :], call.tensors, strict=True):
        assert torch.equal(grad, torch.zeros_like(tensor))


@each_op
def test_offsets_past_32_bits(name, fused):
    call = first_call(name, batch=2)
    x, *rest = fused.put(call.tensors)
    # Only the pages that are written to get memory.
    torch.use_deterministic_algorithms(False)
    storage = torch.empty(2**31 + 8 + x[0].numel(), device=fused.device)
    far = storage.as_strided(x.shape, (2**31 + 8, *x.stride()[1:])).copy_(x)
    assert_parity(call, [far, *rest])


@each_op
def test_float64_passes_gradcheck(name):
    call = first_call(name, batch=2)
    tensors = [
        tensor.double().requires_grad_(index not in call.straight_through)
        for index, tensor in enumerate(call.tensors)
    ]
    assert torch.autograd.gradcheck(call, tensors, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, tensors, fast_mode=True)


@each_op
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_accumulates_in_float32(name, dtype, fused):
    call = first_call(name)
    assert_parity(call, [tensor.to(dtype) for tensor in fused.put(call.tensors)])


@each_op
def test_autocast_with_float32_weights_and_backward_outside(name, backend):
    call = first_call(name)
    x, *rest = backend.put(call.tensors)

    def under_autocast(*tensors, module):
        with torch.autocast(backend.device, torch.bfloat16, enabled=module is tsfast.ops):
            return call(*tensors, module=module)

    assert_parity(under_autocast, [x.bfloat16(), *rest])


@each_op
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_nan_and_infinity_propagate(name, poison, build):
    call = first_call(name)
    for index in range(call.activations):
        tensors = [tensor.clone() for tensor in call.tensors]
        tensors[index][1].view(-1)[2] = poison
        got, incoming = results(call, build.put(tensors))
        expected, _ = results(call, tensors, incoming, tsfast.reference)
        count = len(incoming)
        for mine, theirs in zip(got[:count], expected[:count], strict=True):
            assert torch.equal(mine.isfinite(), theirs.isfinite())
        assert not got[0].isfinite().all()
        for grad in got[count : count + call.activations]:
            assert grad[[0, 2]].isfinite().all(), "it spread to another sample"


@each_op
def test_nothing_is_overwritten_and_runs_repeat_to_the_bit(name, build):
    call = first_call(name, batch=2 if build.interpreted else 19)
    leaves = [tensor.requires_grad_() for tensor in build.put(call.tensors)]
    saved = []

    def keep(tensor):
        saved.append((tensor, tensor.detach().clone()))
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        outputs = call(*leaves)
    incoming = [torch.randn_like(output) for output in outputs]
    saved += [(tensor, tensor.detach().clone()) for tensor in (*incoming, *outputs)]
    first = torch.autograd.grad(outputs, leaves, incoming, retain_graph=True)
    second = torch.autograd.grad(outputs, leaves, incoming)
    for tensor, before in saved:
        torch.testing.assert_close(tensor, before, rtol=0, atol=0, equal_nan=True)
    again, _ = results(call, leaves, incoming)
    for a, b in zip((*first, *outputs, *first), (*second, *again), strict=True):
        assert torch.equal(a.cpu(), b.cpu())


@each_op
def test_between_other_autograd_ops(name, fused):
    call = first_call(name)

    def chained(x, *rest, module):
        outputs = call(x.exp(), *rest, module=module)
        return (torch.cat([outputs[0], outputs[0].detach()], dim=-1),)

    assert_parity(chained, fused.put(call.tensors))


@each_op
def test_each_gradient_alone(name, build):
    call = first_call(name, batch=2)
    tensors = build.put(call.tensors)
    every, incoming = results(call, tensors)
    indices = range(len(tensors))
    for index in [0, 1 % len(tensors), indices[-1]] if build.interpreted else indices:
        leaves = [tensor.detach().requires_grad_(i == index) for i, tensor in enumerate(tensors)]
        (grad,) = torch.autograd.grad(call(*leaves), leaves[index], incoming)
        torch.testing.assert_close(grad.cpu(), every[len(incoming) + index])


@each_op
def test_unneeded_work_is_not_requested(name, fused, monkeypatch):
    call, op, seen = first_call(name), FUSED[name], []
    kernel = op.kernel(fused.name)
    kernel.forward = lambda arguments, outputs, saved, threads: seen.append(list(saved))
    kernel.backward = lambda arguments, incoming, saved, grads, threads: seen.append(grads)
    monkeypatch.setattr(op, "kernel", lambda backend: kernel)
    x, *rest = fused.put(call.tensors)
    with torch.no_grad():
        call(x.requires_grad_(), *rest)
    call(x, *rest)[0].sum().backward()
    saved_under_no_grad, _, grads = seen
    assert saved_under_no_grad == []
    assert [grad is not None for grad in grads] == [True] + [False] * (len(grads) - 1)


@each_op
def test_second_derivatives_are_refused_by_name(name, fused):
    call = first_call(name)
    leaves = [tensor.requires_grad_() for tensor in fused.put(call.tensors)]
    with pytest.raises(RuntimeError, match=r'use_backend\("reference"\)'):
        torch.autograd.grad(call(*leaves)[0].square().sum(), leaves, create_graph=True)


class _Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "tsfast":
            self.calls.append((operator, args))
        return operator(*args, **(kwargs or {}))


@each_op
def test_opcheck(name, fused):
    call = first_call(name, batch=2)
    with _Recorder() as recorder:
        call(*[tensor.requires_grad_() for tensor in fused.put(call.tensors)])
    ((operator, args),) = recorder.calls
    args = [a.detach().requires_grad_(a.requires_grad) if torch.is_tensor(a) else a for a in args]
    assert set(torch.library.opcheck(operator, tuple(args)).values()) == {"SUCCESS"}


@each_op
def test_compiles_as_one_graph(name, fused):
    torch.compiler.reset()
    torch.use_deterministic_algorithms(False)
    call = first_call(name)
    compiled = torch.compile(call.function, fullgraph=True)

    def either(*tensors, module):
        if module is tsfast.reference:
            return call(*tensors, module=module)
        result = compiled(module, *tensors, **call.seed)
        return result if isinstance(result, tuple) else (result,)

    assert_parity(either, fused.put(call.tensors))


@each_op
def test_wrong_tensors_are_named_before_any_kernel_runs(name, backend):
    call = first_call(name)
    tensors = backend.put(call.tensors)
    spoilers = [
        (lambda tensor: tensor.long(), TypeError, "must be float32.*got torch.int64"),
        (lambda tensor: tensor.tolist(), TypeError, "must be a .*; got"),
        (lambda tensor: tensor[..., :0], ValueError, r"must .*got.* \[.*0\]"),
    ]
    for index in range(len(tensors)):
        for spoil, error, message in spoilers:
            spoiled = [spoil(tensor) if i == index else tensor for i, tensor in enumerate(tensors)]
            with pytest.raises(error, match=message):
                call(*spoiled)
    if len(tensors) > 1:
        with pytest.raises(ValueError, match=r"must be on the input's device.*got meta"):
            call(*tensors[:-1], tensors[-1].to("meta"))
        with pytest.raises(TypeError, match="must be float64 exactly when"):
            call(*tensors[:-1], tensors[-1].double())


@each_op
@pytest.mark.filterwarnings("error")
def test_a_device_without_kernels_runs_the_reference(name):
    call = first_call(name)
    on_meta = call(*[tensor.to("meta") for tensor in call.tensors])
    assert [(t.is_meta, t.shape) for t in on_meta] == [(True, t.shape) for t in call(*call.tensors)]


@each_op
def test_a_forced_backend_reaches_no_other(name, fused, launches, monkeypatch):
    call = first_call(name)
    if fused.name == "triton":
        monkeypatch.setattr(tsfast.backends, "extension", None)
    results(call, fused.put(call.tensors))
    assert launches == [(name, "forward"), (name, "backward")]


@each_op
def test_an_output_that_is_not_used_reaches_what_it_does_in_the_reference(name, fused):
    call = first_call(name)

    def reached(module, tensors):
        leaves = [tensor.clone().requires_grad_() for tensor in tensors]
        outputs = call.function(module, *leaves)
        for y in outputs if isinstance(outputs, tuple) else ():
            grads = torch.autograd.grad(y.sum(), leaves, retain_graph=True, allow_unused=True)
            yield [grad is not None for grad in grads]

    expected = [*reached(tsfast.reference, call.tensors)]
    assert [*reached(tsfast.ops, fused.put(call.tensors))] == expected


@each_op
def test_data_that_is_replaced_between_the_passes_is_not_read(name, fused):
    call = first_call(name)
    leaves = [tensor.clone().requires_grad_() for tensor in fused.put(call.tensors)]
    outputs = call.function(tsfast.ops, *leaves)
    loss = (outputs[0] if isinstance(outputs, tuple) else outputs).sin().sum()
    wanted = dict(inputs=leaves, materialize_grads=True, retain_graph=True)
    expected = torch.autograd.grad(loss, **wanted)
    for leaf in leaves:
        leaf.data = torch.full_like(leaf, torch.nan)
    torch.testing.assert_close(torch.autograd.grad(loss, **wanted), expected)
