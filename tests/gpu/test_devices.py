"""Each op on another device than the current one, on a side stream, and in a CUDA graph."""

import pytest
import torch

import tsfast
from cases import OPS
from cases.parity import assert_parity, results
from tsfast import ops
from tsfast._runtime import signatures

pytestmark = pytest.mark.filterwarnings("error::tsfast.backends.FallbackWarning")
each_op = pytest.mark.parametrize("name", OPS)


def small(name, device):
    call = OPS[name].build(3, **OPS[name].tiny or OPS[name].small[0])
    return call, [tensor.to(device) for tensor in call.tensors]


@each_op
def test_a_pass_replays_from_a_cuda_graph(name):
    call, tensors = small(name, "cuda")
    leaves = [torch.ones_like(tensor).requires_grad_() for tensor in tensors]
    graph = torch.cuda.CUDAGraph()
    expected, incoming = results(call, tensors)
    with torch.cuda.graph(graph):
        outputs = call(*leaves)
        grads = torch.autograd.grad(outputs, leaves, incoming)
    for leaf, tensor in zip(leaves, tensors, strict=True):
        leaf.detach().copy_(tensor)
    graph.replay()
    torch.testing.assert_close([tensor.detach().cpu() for tensor in (*outputs, *grads)], expected)


def test_each_replay_draws_a_new_mask():
    x, graph = torch.ones(2, 50, 7, device="cuda", requires_grad=True), torch.cuda.CUDAGraph()

    def step():
        y = tsfast.ops.dropout(x, 0.5)
        return y, *torch.autograd.grad(y, x, torch.ones_like(y))

    with tsfast.use_backend("triton"):
        step()
        with torch.cuda.graph(graph):
            y, grad = step()
    graph.replay()
    first = y.clone()
    graph.replay()
    assert torch.equal(grad, y) and not torch.equal(y, first) and set(y.unique().tolist()) == {0, 2}


@each_op
def test_a_side_stream_of_a_device_that_is_not_the_current_one(name, second):
    call, tensors = small(name, second)
    stream = torch.cuda.Stream(second)
    stream.wait_stream(torch.cuda.current_stream(second))
    with torch.cuda.stream(stream), torch.cuda.device(0):
        assert_parity(call, tensors)


def test_a_rank_keeps_to_its_device_and_its_stream(mock, second):
    """Selecting the first device would cost each rank a context there."""
    stream = torch.cuda.Stream(second)
    with torch.cuda.stream(stream):
        mock.selected.clear()
        with mock.watched() as issued:
            assert_parity(*small("decompose", second))
        assert mock.selected <= {1}
    assert {(work.device, work.stream) for work in issued} == {(1, stream.stream_id)}
    assert sum(work.name.startswith("triton::") for work in issued) == 2 + 3  # The checks take 3.


def test_the_spectrum_that_cufft_inverts_is_a_real_signals(mock):
    for length in (8, 10):
        call = OPS["parity_spectral_mix"].build(2, length, 2, 4)
        with tsfast.use_backend("reference"), mock.watched() as issued:
            assert_parity(call, [tensor.cuda() for tensor in call.tensors])
        assert "aten::_fft_c2r" in {work.name for work in issued}


def test_ever_new_strides_do_not_record_ever_more_launches():
    history = torch.randn(2, 8, 3).cuda()
    for _ in range(24):
        history = torch.cat([history, history[:, :1] + 1], dim=1)
        got = ops.decompose(history[:, -8:], 3)[1].cpu()
        torch.testing.assert_close(got, ops.decompose(history[:, -8:].cpu(), 3)[1])
    plans = [getattr(route, "plan", None) for route in signatures.known.values()]
    assert 0 < sum(len(getattr(plan.kernel, "_tapes", ())) for plan in plans if plan) <= 17
