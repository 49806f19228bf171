"""What only hardware can show. The contract suite also runs on a GPU, wherever there is one."""

import pytest
import torch

import tsfast
from cases import OPS
from cases.parity import assert_parity, results

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.mark.parametrize("name", OPS)
def test_a_pass_replays_from_a_cuda_graph(name):
    call = OPS[name].build(3, **OPS[name].small[0])
    leaves = [tensor.cuda().requires_grad_() for tensor in call.tensors]
    graph = torch.cuda.CUDAGraph()
    with tsfast.use_backend("triton"):
        expected, incoming = results(call, leaves)
        with torch.cuda.graph(graph):
            outputs = call(*leaves)
            grads = torch.autograd.grad(outputs, leaves, incoming)
    graph.replay()
    torch.testing.assert_close([tensor.detach().cpu() for tensor in (*outputs, *grads)], expected)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="there is no second GPU")
@pytest.mark.parametrize("name", OPS)
def test_a_device_that_is_not_the_current_one(name):
    call = OPS[name].build(3, **OPS[name].small[0])
    with torch.cuda.device(0), tsfast.use_backend("triton"):
        assert_parity(call, [tensor.to("cuda:1") for tensor in call.tensors])
