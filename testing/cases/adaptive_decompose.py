from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, drawn, upto

__all__ = ["adaptive_decompose"]


def adaptive_decompose(batch, length, channels, **options):
    x = torch.randn(batch, length, channels)
    return Call(lambda module, x: module.adaptive_decompose(x, **options), [x])


Op(
    adaptive_decompose,
    [
        dict(length=20, channels=7),
        dict(length=3, channels=2, frequency="second"),
        dict(length=5, channels=1, frequency="third"),
        dict(length=33, channels=18, frequency="mean", per_channel=True),
    ],
    [(32, dict(length=336, channels=21)), (3, dict(length=601, channels=70, per_channel=True))],
    drawn(
        length=upto(50),
        channels=upto(20),
        frequency=st.sampled_from(["first", "second", "third", "mean"]),
        per_channel=st.booleans(),
    ),
    timed=[
        Case(
            "adaptive_decompose",
            "224x96x1",
            partial(adaptive_decompose, 224, 96, 1),
            floats_moved=6 * 224 * 96,
        )
    ],
    swept={"adaptive_decompose": adaptive_decompose},
)
