"""The mock GPU refuses what a real one would."""

import threading

import pytest
import torch

pytestmark = pytest.mark.usefixtures("mock")


def test_devices_do_not_mix():
    x = torch.ones(2, device="cuda")
    for other in ("cpu", "cuda:1"):
        with pytest.raises(RuntimeError, match="same device"):
            x + torch.ones(2, device=other)
    with pytest.raises(TypeError, match="cuda"):
        x.numpy()


def test_new_memory_is_undefined():
    assert torch.empty(3, device="cuda").isnan().all()


def test_backward_runs_in_the_devices_thread():
    x, threads = torch.ones(2, device="cuda", requires_grad=True), []
    x.register_hook(lambda grad: threads.append(threading.get_ident()))
    (2 * x).sum().backward()
    assert x.grad.tolist() == [2, 2] and threads != [threading.get_ident()]


@pytest.mark.parametrize("read", [lambda x: x[0].item(), torch.Tensor.cpu, lambda x: x[x > 0]])
def test_a_capture_cannot_wait_for_the_device(read):
    x = torch.ones(2, device="cuda")
    with (
        pytest.raises(RuntimeError, match="capture failed"),
        torch.cuda.graph(torch.cuda.CUDAGraph()),
    ):
        read(x)


def test_a_capture_does_no_work_and_freezes_host_values():
    x, step, graph = torch.zeros(2, device="cuda"), torch.tensor(1.0), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        x += step
    assert x.tolist() == [0, 0]
    step += 5
    graph.replay()
    graph.replay()
    assert x.tolist() == [2, 2]


def test_a_spectrum_must_be_a_real_signals():
    with pytest.raises(RuntimeError, match="not Hermitian"):
        torch.fft.irfft(torch.full((3,), 1j, device="cuda"))
