from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, affine, drawn, upto
from tsfast.ops import Dense

__all__ = ["mlp"]


def mlp(batch, steps, widths, activations=("gelu",), biased=True):
    """The activations repeat."""
    each, count = 1 + biased, len(widths) - 1
    tensors = [t for i in range(count) for t in affine(widths[i + 1], widths[i])[:each]]

    def function(module, x, *rest):
        layers = [
            Dense(
                rest[each * i],
                rest[2 * i + 1] if biased else None,
                activations[i % len(activations)],
            )
            for i in range(count)
        ]
        return module.mlp(x, layers)

    return Call(function, [torch.randn(batch, steps, widths[0]), *tensors])


def _timed(rows, *widths):
    flops = 6 * rows * sum(widths[i] * widths[i + 1] for i in range(len(widths) - 1))
    return Case("mlp", f"{rows}x{'-'.join(map(str, widths))}", partial(mlp, rows, 1, widths), flops)


Op(
    mlp,
    [
        dict(steps=2, widths=(7, 20, 5), activations=("gelu", "identity")),
        dict(steps=1, widths=(1, 1), biased=False),
        dict(steps=3, widths=(70, 33, 130, 3), activations=("relu", "identity", "gelu")),
    ],
    [
        (32, dict(steps=2, widths=(800, 128, 128, 16))),
        (1, dict(steps=1, widths=(16, 128, 801, 128))),
        (7, dict(steps=333, widths=(5, 300, 9))),
    ],
    drawn(
        steps=upto(9),
        widths=st.lists(upto(70), min_size=2, max_size=4),
        activations=st.lists(st.sampled_from(["identity", "relu", "gelu"]), min_size=1, max_size=3),
        biased=st.booleans(),
    ),
    timed=[_timed(64, 100, 128, 128, 16), _timed(160, 800, 128, 128, 800)],
    scaled=lambda b, t, c: mlp(b, t, (c, 32, c)),
    swept={"mlp": lambda b, t, c: mlp(b, t, (c, 128, c))},
)
