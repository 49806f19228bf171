from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, drawn, upto

__all__ = ["time_convolution"]


def time_convolution(batch, length, channels, maps, taps=3, dilation=1, biased=True):
    tensors = [
        torch.randn(batch, length, channels),
        torch.randn(maps, channels, taps) / (channels * taps) ** 0.5,
        *([torch.randn(maps)] if biased else []),
    ]
    return Call(lambda module, *args: module.time_convolution(*args, dilation=dilation), tensors)


def _convolution(batch: int, length: int, channels: int) -> Case:
    build = partial(time_convolution, batch, length, channels, channels, dilation=2)
    flops = 3 * 2 * 3 * batch * length * channels**2
    return Case("time_convolution", f"{batch}x{length}x{channels}", build, flops)


Op(
    time_convolution,
    [
        dict(length=12, channels=7, maps=5, dilation=2),
        dict(length=1, channels=1, maps=1, taps=1, biased=False),
        dict(length=3, channels=35, maps=70, taps=4, dilation=3),
    ],
    [
        (224, dict(length=12, channels=32, maps=32, dilation=4)),
        (2, dict(length=1000, channels=130, maps=3, taps=5, dilation=100)),
    ],
    drawn(
        length=upto(40),
        channels=upto(20),
        maps=upto(70),
        taps=upto(6),
        dilation=upto(9),
        biased=st.booleans(),
    ),
    timed=[
        _convolution(224, 12, 32),
        _convolution(32, 192, 32),
        _convolution(8, 192, 512),
    ],
    scaled=lambda b, t, c: time_convolution(b, t, c, 32),
    swept={
        "time_convolution": lambda b, t, c: time_convolution(b, t, c, c),
    },
)
