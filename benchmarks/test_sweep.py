"""Shapes between and beyond the cases, in search of any where the reference is faster."""

import pytest

import cases
import tsfast
from benchmarks import passes

# Batch, length and channels.
SHAPES = [
    *(
        (1, 9, 1),
        (1, 97, 7),
        (1, 4099, 1),
        (1, 97, 862),
        (3, 1031, 17),
        (1024, 9, 3),
        (1024, 97, 1),
    ),
    *((5, 23, 137), (64, 33, 65), (8, 49, 321)),
]
CALLS = {label: call for op in cases.OPS.values() for label, call in op.swept.items()}


@pytest.mark.parametrize("way", ["fused", "reference"])
@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: "x".join(map(str, shape)))
@pytest.mark.parametrize("op", CALLS)
def test_shape(op, shape, way, timed, device):
    call, label = CALLS[op](*shape), "x".join(map(str, shape))
    if way == "fused":
        passes.check_batch(call, device)
    with tsfast.use_backend("auto" if way == "fused" else way):
        timed(
            passes.both_passes(call, device), f"{op} {label}", way, seconds=0.05, op=op, label=label
        )
