"""What a call costs apart from its work: forward + backward on 1x8x1, beside `torch.relu`."""

import pytest
import torch

import cases
from benchmarks import machine, passes


class Nothing(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.empty_like(x)

    @staticmethod
    def backward(ctx, grad):
        return grad


def _of_x(function):
    return cases.Call(lambda module, x: function(x), [torch.randn(1, 8, 1)])


CALLS = {
    "an `autograd.Function` that does nothing": lambda: _of_x(Nothing.apply),
    "`decompose`": lambda: cases.decompose(1, 8, 1, 3),
    "`instance_norm`": lambda: cases.instance_norm(1, 8, 1),
    "`sci_tree`, 1 level": lambda: cases.sci_tree(1, 8, 1, 4, 1),
    "`sci_tree`, 3 levels": lambda: cases.sci_tree(1, 8, 1, 4, 3),
}


@pytest.mark.parametrize("name", CALLS)
def test_call(name, timed, on_cpu_only):
    run, relu = (passes.both_passes(call, "cpu") for call in (CALLS[name](), _of_x(torch.relu)))
    timed(run, name, "fused", times_relu=machine.median_ratio(run, relu))
