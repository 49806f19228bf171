from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, affine, drawn, upto
from cases.lifting import FILTER_KINDS, lifting_filter
from tsfast.ops import Affine, WaveletLevel

__all__ = ["wavelet_analysis", "wavelet_synthesis"]


def _filters(halves, channels, kind, taps):
    """All levels' tensors, and a function from those to each level's two filters."""
    made = [lifting_filter(kind, half, channels, taps) for half in halves for _ in range(2)]
    each, make = len(made[0][0]), made[0][1]

    def pairs(tensors):
        specs = [make(*tensors[i : i + each]) for i in range(0, len(tensors), each)]
        return [(specs[i], specs[i + 1]) for i in range(0, len(specs), 2)]

    return [tensor for tensors, _ in made for tensor in tensors], pairs


def _halves(coarsest, levels):
    return [coarsest << level for level in reversed(range(levels))]


def wavelet_analysis(
    batch, coarsest, channels, levels, kind="normalised", taps=7, upsample=1, update_first=True
):
    halves = _halves(coarsest, levels)
    tensors, pairs = _filters(halves, channels, kind, taps)
    maps = [t for half in halves for _ in range(2) for t in affine(half * upsample, half)]

    def function(module, x, *rest):
        layers = [Affine(rest[i], rest[i + 1]) for i in range(0, 4 * levels, 2)]
        filters = pairs(rest[4 * levels :])
        specs = [WaveletLevel(*filters[i], layers[2 * i], layers[2 * i + 1]) for i in range(levels)]
        return module.wavelet_analysis(x, specs, update_first=update_first)

    return Call(function, [torch.randn(batch, 2 * halves[0], channels), *maps, *tensors])


def wavelet_synthesis(
    batch, coarsest, channels, levels, kind="two-layer", taps=7, update_first=False
):
    halves = _halves(coarsest, levels)
    tensors, pairs = _filters(halves, channels, kind, taps)
    parts = [torch.randn(batch, steps, channels) for steps in (coarsest, sum(halves), sum(halves))]

    def function(module, *args):
        return module.wavelet_synthesis(*args[:3], pairs(args[3:]), update_first=update_first)

    return Call(function, [*parts, *tensors], 3)


def _op(build, kinds, **last):
    def timed(batch, length, channels):
        call, moved = (
            partial(build, batch, length // 16, channels, 4),
            8 * batch * length * channels,
        )
        return Case(build.__name__, f"{batch}x{length}x{channels}", call, floats_moved=moved)

    return Op(
        build,
        [
            dict(coarsest=3, channels=3, levels=2, taps=3),
            dict(coarsest=1, channels=2, levels=1, kind="unbiased", taps=1),
            dict(coarsest=5, channels=18, levels=3, kind="tanh", taps=16, **last),
        ],
        [
            (32, dict(coarsest=6, channels=7, levels=4)),
            (5, dict(coarsest=45, channels=130, levels=2)),
        ],
        drawn(
            coarsest=upto(12, 3),
            channels=upto(12),
            levels=upto(3),
            kind=st.sampled_from(kinds),
            taps=upto(9),
            update_first=st.booleans(),
        ),
        timed=[timed(32, 96, 7), timed(16, 336, 21)],
        swept={build.__name__: lambda b, t, c: build(b, min(t, 1440) // 4 + 1, c, 2)},
    )


# The norm cancels a linear filter's bias, and a gradient of zero has no relative error.
# tests/ops/test_blocks.py covers that kind.
_op(wavelet_analysis, [k for k in FILTER_KINDS if k != "identity"], upsample=2, update_first=False)
_op(wavelet_synthesis, FILTER_KINDS, update_first=True)
