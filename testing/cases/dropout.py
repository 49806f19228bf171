from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, drawn, upto

__all__ = ["dropout"]


def dropout(batch, length, channels, p, gelu=False):
    def function(module, x, seed=None):
        return module.dropout(x, p, gelu=gelu, seed=seed)

    return Call(function, [torch.randn(batch, length, channels) * 2], seed={"seed": 2**41 + 3})


def _dropout(batch: int, length: int, channels: int) -> Case:
    label, moved = f"{batch}x{length}x{channels}", 4 * batch * length * channels
    build = partial(dropout, batch, length, channels, 0.1)
    return Case("dropout", label, build, floats_moved=moved)


Op(
    dropout,
    [
        dict(length=12, channels=7, p=0.25, gelu=True),
        dict(length=1, channels=1, p=0.5),
        dict(length=9, channels=2, p=0.0, gelu=True),
        dict(length=9, channels=2, p=1.0),
    ],
    [
        (32, dict(length=192, channels=33, p=0.1, gelu=True)),
        (1, dict(length=3, channels=5000, p=0.9)),
    ],
    drawn(length=upto(40), channels=upto(20), p=st.just(0.3), gelu=st.booleans()),
    timed=[
        _dropout(32, 192, 128),
    ],
    scaled=lambda b, t, c: dropout(b, t, c, 0.1),
    swept={
        "dropout": lambda b, t, c: dropout(b, t, c, 0.1),
    },
)
