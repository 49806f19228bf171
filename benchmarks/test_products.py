"""The blocks' matrix product beside PyTorch's two, at the blocks' own sizes and beyond them."""

import pytest
import torch

from benchmarks import passes
from tsfast.interop._operators.products import product

# Rows, inputs and outputs.
SIZES = [
    *((7, 128, 384), (224, 128, 384), (224, 128, 128), (2688, 32, 32)),
    *((64, 800, 128), (32, 800, 800), (112, 512, 512), (2048, 512, 512), (2688, 512, 2048)),
]


@pytest.mark.parametrize("way", ["tsfast", "`torch.mm`", "oneDNN"])
@pytest.mark.parametrize("direction", ["forward", "input's gradient", "weight's gradient"])
@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_product(sizes, direction, way, timed, on_cpu_only):
    """oneDNN is given its operands in the layout that it takes."""
    rows, inputs, outputs = sizes
    x, weight, g = (
        torch.randn(rows, inputs),
        torch.randn(outputs, inputs),
        torch.randn(rows, outputs),
    )
    a, b = {"f": (x, weight.T), "i": (g, weight), "w": (g.T, x)}[direction[0]]
    left, right = a.contiguous(), b.T.contiguous()
    run = {
        "tsfast": lambda: product(a, b),
        "`torch.mm`": lambda: torch.mm(a, b),
        "oneDNN": lambda: torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], ""),
    }[way]
    passes.assert_close([run()], [a @ b])
    timed(run, f"{rows} x {inputs} → {outputs}, {direction}", way, seconds=0.15)
