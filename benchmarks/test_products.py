"""The blocks' matrix product beside PyTorch's two, at the blocks' own sizes and beyond them."""

import pytest
import torch

import tsfast
from benchmarks import passes

# Rows, inputs and outputs.
SIZES = [
    *((7, 128, 384), (224, 128, 384), (224, 128, 128), (2688, 32, 32)),
    *((64, 800, 128), (32, 800, 800), (112, 512, 512), (2048, 512, 512)),
]


@pytest.mark.parametrize("way", ["tsfast", "`torch.mm`", "oneDNN"])
@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_product(sizes, way, timed, on_cpu_only):
    rows, inputs, outputs = sizes
    x, weight = torch.randn(rows, inputs), torch.randn(outputs, inputs)
    sequence, layers = x[None], [tsfast.ops.Dense(weight)]
    run = {
        "tsfast": lambda: tsfast.ops.mlp(sequence, layers),
        "`torch.mm`": lambda: torch.mm(x, weight.T),
        "oneDNN": lambda: torch.ops.mkldnn._linear_pointwise(x, weight, None, "none", [], ""),
    }[way]
    with tsfast.use_backend("cpu"):
        passes.assert_close([run().view(rows, outputs)], [x @ weight.T])
        timed(run, f"{rows} x {inputs} → {outputs}", way, seconds=0.15)
