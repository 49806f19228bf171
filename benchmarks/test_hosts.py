"""Other people's models before and after `accelerate`, on one thread."""

import pytest
import torch
import torch.nn.functional as F

import tsfast
from benchmarks import passes
from standins import upstream
from standins.hosts import HOSTS


@pytest.fixture(autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize("way", ["fused", "reference", "compiled"])
@pytest.mark.parametrize("case", HOSTS)
def test_training_step(case, way, timed, device):
    make, batch = HOSTS[case]
    model, x = make().to(device).eval(), torch.randn(batch, 96, 7, device=device)
    optimizer, expected = torch.optim.Adam(model.parameters(), 1e-5), model(x)
    if way == "fused":
        passes.assert_close([tsfast.accelerate(model, optimizer=optimizer)(x)], [expected])
    elif way == "compiled":
        torch.compiler.reset()
        model = torch.compile(model)
    target = torch.randn_like(expected)

    def step():
        optimizer.zero_grad()
        F.mse_loss(model(x), target).backward()
        optimizer.step()

    model.train()
    timed(step, case, way, seconds=1.5)


GUARDED = {
    "tree": (lambda: HOSTS["PyPOTS's SCINet"][0]().backbone.blocks1.SCINet_Tree, (16, 96, 7)),
    "S3": (lambda: HOSTS["S3 before DLinear"][0]().s3, (32, 96, 7)),
    "decomposition": (lambda: upstream.SeriesDecomp(25, time_is_last=False), (32, 96, 7)),
    "wavelet block": (lambda: upstream.AdpWaveletBlock(7, 7, 96), (16, 7, 96)),
    "encoder layer": (lambda: upstream.EncoderLayer(128, 128, 8), (32, 11, 128)),
}


@pytest.mark.parametrize("way", ["guard", "both passes"])
@pytest.mark.parametrize("case", GUARDED)
def test_guard(case, way, timed, on_cpu_only):
    make, shape = GUARDED[case]
    module, x = tsfast.accelerate(make()), torch.randn(shape, requires_grad=True)

    def forward():
        result = module(x)
        return result[0] if isinstance(result, tuple) else result

    both = passes.with_backward(forward, [x, *module.parameters()])
    guard = module._tsfast_guard
    timed(both if way != "guard" else lambda: guard.verdict(module), case, way)
