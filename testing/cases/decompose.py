from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, drawn, on, upto

__all__ = ["decompose"]


def decompose(batch, length, channels, window, per_sample=False, masked=False):
    x = torch.randn(batch, length, channels)
    mask = torch.rand(x.shape) < 0.7 if masked else None
    if per_sample:
        window = torch.randint(1, window + 1, (batch,))
    return Call(lambda module, x: module.decompose(x, on(window, x), mask=on(mask, x)), [x])


def _decompose(batch: int, length: int, channels: int, window: int) -> Case:
    label = f"{batch}x{length}x{channels}-window-{window}"
    build = partial(decompose, batch, length, channels, window)
    return Case("decompose", label, build, floats_moved=6 * batch * length * channels)


Op(
    decompose,
    [
        dict(length=20, channels=7, window=5),
        dict(length=70, channels=1, window=24),
        dict(length=3, channels=2, window=25),
        dict(length=1, channels=3, window=4, masked=True),
        dict(length=33, channels=18, window=40, per_sample=True),
        dict(length=17, channels=3, window=3, per_sample=True, masked=True),
    ],
    [
        (32, dict(length=336, channels=21, window=169)),
        (1, dict(length=5000, channels=150, window=25, masked=True)),
        (37, dict(length=96, channels=1, window=25)),
    ],
    drawn(
        length=upto(50),
        channels=upto(40),
        window=upto(110),
        per_sample=st.booleans(),
        masked=st.booleans(),
    ),
    timed=[
        _decompose(32, 336, 21, 25),
        _decompose(32, 336, 21, 169),
        _decompose(32, 720, 321, 25),
    ],
    scaled=lambda b, t, c: decompose(b, t, c, 25),
    swept={
        "decompose": lambda b, t, c: decompose(b, t, c, 3),
    },
)
