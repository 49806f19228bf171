from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, affine, drawn, upto
from tsfast.ops import Affine, Convolution, SeasonalWeights

__all__ = ["seasonal_block"]


def seasonal_block(
    batch, length, heads, width, trend=(5, 3), taps=3, dilations=(1, 2, 4), **options
):
    """`trend` is the trend's steps and channels."""
    channels, frequencies = heads * width, (length + 1) // 2 // 2 + 1
    tensors = [*affine(channels, channels)]
    tensors += [torch.randn(3, heads, width, width, frequencies, 2) / width**0.5]
    tensors += [torch.randn(3, heads, width, frequencies, 2), *affine(channels, channels)]
    tensors += [*affine(trend[0], length), *affine(trend[0], length)]
    for maps in [channels] * len(dilations) + [trend[1]]:
        tensors += affine(maps, channels, taps)

    def function(module, x, *rest, seed=None):
        layers = [Affine(rest[i], rest[i + 1]) for i in range(0, len(rest), 2)]
        stack = tuple([Convolution(*layers[5 + i], dilations[i]) for i in range(len(dilations))])
        weights = SeasonalWeights(*layers[:3], stack, *layers[3:5], Convolution(*layers[-1]))
        return module.seasonal_block(x, weights, training=True, seed=seed, **options)

    return Call(
        function, [torch.randn(batch, length, channels), *tensors], seed={"seed": 2**43 + 1}
    )


def _timed(batch, length, channels, trend):
    build = partial(seasonal_block, batch, length, 4, channels // 4, trend, dropout=0.1)
    layers = length * channels * (11 * channels + 2 * trend[0]) + 3 * channels * trend[0] * trend[1]
    return Case("seasonal_block", f"{batch}x{length}x{channels}", build, 6 * batch * layers)


Op(
    seasonal_block,
    [
        dict(length=12, heads=2, width=3, dilations=(1, 2), dropout=0.25),
        dict(length=2, heads=1, width=1, trend=(1, 1), taps=1, dilations=(1,), window=3),
        dict(
            length=21, heads=1, width=18, trend=(30, 20), taps=4, dilations=(9,), frequency="mean"
        ),
    ],
    [
        (224, dict(length=12, heads=4, width=8, trend=(12, 32), dropout=0.1)),
        (14, dict(length=192, heads=4, width=8, trend=(96, 7), dropout=0.1)),
    ],
    drawn(
        length=upto(40, 2),
        heads=upto(3),
        width=upto(10),
        trend=st.tuples(upto(20), upto(20)),
        taps=upto(4),
        dilations=st.lists(upto(9), min_size=1, max_size=3),
        window=st.none() | upto(30, 2),
        dropout=st.sampled_from([0.0, 0.3]),
    ),
    timed=[_timed(224, 12, 32, (12, 32)), _timed(32, 192, 32, (96, 7))],
    swept={
        "seasonal_block": lambda b, t, c: seasonal_block(
            b, min(t, 1440), 4, -(-min(c, 512) // 4), (min(t, 96), c)
        )
    },
)
