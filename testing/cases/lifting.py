from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, drawn, upto
from tsfast.ops import NormalisedFilter, PlainFilter, TwoLayerFilter

__all__ = ["FILTER_KINDS", "lifting_filter", "lifting_merge", "lifting_split"]

FILTER_KINDS = ("identity", "tanh", "gelu", "unbiased", "normalised", "two-layer")


def lifting_filter(kind, half, channels, taps):
    """A filter's tensors, and a function that makes the filter of them."""
    maps = 2 * channels if kind == "two-layer" else channels
    first = [torch.randn(maps, 1, taps) / taps**0.5, torch.randn(maps) / 2]
    if kind == "normalised":
        return [*first, torch.randn(channels, half), torch.randn(channels, half)], NormalisedFilter
    if kind == "two-layer":
        return [*first, torch.randn(channels, 2, 1), torch.randn(channels)], TwoLayerFilter
    if kind == "unbiased":
        return first[:1], PlainFilter
    return first, lambda weight, bias: PlainFilter(weight, bias, kind)


def _lifting(name, halves, half, channels, kinds, taps, update_first):
    predict, make_predict = lifting_filter(kinds[0], half, channels, taps[0])
    update, make_update = lifting_filter(kinds[1], half, channels, taps[1])
    first, second = len(halves), len(halves) + len(predict)

    def function(module, *args):
        filters = make_predict(*args[first:second]), make_update(*args[second:])
        return getattr(module, name)(*args[:first], *filters, update_first=update_first)

    return Call(function, [*halves, *predict, *update], activations=first)


def lifting_split(batch, half, channels, kinds, taps=(7, 7), update_first=False):
    x = [torch.randn(batch, 2 * half, channels)]
    return _lifting("lifting_split", x, half, channels, kinds, taps, update_first)


def lifting_merge(batch, half, channels, kinds, taps=(7, 7), update_first=False):
    halves = [torch.randn(batch, half, channels) for _ in range(2)]
    return _lifting("lifting_merge", halves, half, channels, kinds, taps, update_first)


def _lifting_op(build, filters, swept_filters, **options):
    kinds = st.sampled_from(FILTER_KINDS)

    def timed(batch, length, channels):
        call = partial(build, batch, length // 2, channels, filters, **options)
        moved = 5 * batch * length * channels
        return Case(build.__name__, f"{batch}x{length}x{channels}", call, floats_moved=moved)

    return Op(
        build,
        [
            dict(half=6, channels=7, kinds=("normalised", "two-layer"), taps=(3, 4)),
            dict(half=19, channels=3, kinds=("gelu", "tanh"), update_first=True),
            dict(
                half=3,
                channels=2,
                kinds=("two-layer", "normalised"),
                taps=(16, 16),
                update_first=True,
            ),
            dict(half=1, channels=1, kinds=("unbiased", "identity"), taps=(5, 1)),
            dict(half=2, channels=35, kinds=("tanh", "two-layer"), taps=(5, 5)),
        ],
        [
            (16, dict(half=168, channels=21, kinds=("normalised",) * 2, update_first=True)),
            (3, dict(half=48, channels=321, kinds=("two-layer",) * 2)),
            (27, dict(half=29, channels=7, kinds=("normalised", "two-layer"))),
            (2, dict(half=2500, channels=3, kinds=("gelu", "normalised"), taps=(40, 2))),
        ],
        drawn(
            half=upto(40),
            channels=upto(40),
            kinds=st.tuples(kinds, kinds),
            taps=st.tuples(upto(20), upto(20)),
            update_first=st.booleans(),
        ),
        timed=[timed(32, 96, 7), timed(16, 336, 21), timed(16, 1024, 12), timed(16, 96, 321)],
        scaled=lambda b, t, c: build(b, t // 2, c, filters),
        swept={build.__name__: lambda b, t, c: build(b, t // 2, c, swept_filters)},
    )


_lifting_op(lifting_split, ("normalised",) * 2, ("normalised", "unbiased"), update_first=True)
_lifting_op(lifting_merge, ("two-layer",) * 2, ("two-layer", "tanh"))
