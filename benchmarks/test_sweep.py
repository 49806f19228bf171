"""Shapes between and beyond the cases, in search of any where the reference is faster."""

import pytest

import tsfast
from benchmarks import passes
from tests.ops import cases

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
CALLS = {
    "sci_tree": lambda b, t, c: cases.sci_tree(b, t, c, max(c // 2, 4), 2, dropout=0.1),
    "sci_tree, depthwise": lambda b, t, c: cases.sci_tree(b, t, 1, 4, 2, groups=c),
    "lifting_split": lambda b, t, c: cases.lifting_split(b, t // 2, c, ("normalised", "unbiased")),
    "lifting_merge": lambda b, t, c: cases.lifting_merge(b, t // 2, c, ("two-layer", "tanh")),
    "decompose": lambda b, t, c: cases.decompose(b, t, c, 3),
    "instance_norm": cases.instance_norm,
    "segment_shuffle": lambda b, t, c: cases.segment_shuffle(b, t, c, min(t, 48)),
    "cholesky_sample": lambda b, t, c: cases.cholesky_sample(
        b, min(t, 200 if b < 100 else 20), min(c, 64), 5
    ),
    "covariance_sample": lambda b, t, c: cases.covariance_sample(b, min(c, 64), 5),
    "parity_spectral_mix": lambda b, t, c: cases.parity_spectral_mix(b, t, -(-c // 64), min(c, 64)),
    "time_convolution": lambda b, t, c: cases.time_convolution(b, t, c, c),
    "dropout": lambda b, t, c: cases.dropout(b, t, c, 0.1),
}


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
