"""Each op's calls for the shared contract suite. A new op adds a builder and an `Op`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from hypothesis import strategies as st

import tsfast
from tsfast.ops import NormalisedFilter, PlainFilter, TwoLayerFilter


@dataclass
class Call:
    """`function(module, *tensors)` calls the op of `tsfast.ops` or of `tsfast.reference`."""

    function: Callable
    tensors: list
    activations: int = 1  # The leading tensors, which have a batch axis.
    # Gradients that are not derivatives of the output, by the index of their tensor.
    straight_through: set = field(default_factory=set)
    # Makes the reference draw the kernels' dropout mask, and not PyTorch's.
    seed: dict = field(default_factory=dict)

    def __call__(self, *tensors, module=tsfast.ops):
        result = self.function(module, *tensors, **self.seed)
        return result if isinstance(result, tuple) else (result,)


def sci_tree(batch, length, channels, hidden, levels, taps=(5, 3), groups=1, **options):
    """`channels` and `hidden` are those of one group."""
    blocks = 2**levels - 1
    tensors = [
        torch.randn(batch, length, channels * groups),
        torch.randn(blocks, 4, hidden * groups, channels, taps[0])
        / (3 * channels * taps[0]) ** 0.5,
        torch.randn(blocks, 4, hidden * groups) / 4,
        torch.randn(blocks, 4, channels * groups, hidden, taps[1]) / (3 * hidden * taps[1]) ** 0.5,
        torch.randn(blocks, 4, channels * groups) / 4,
    ]

    def function(module, *args, seed=None):
        return module.sci_tree(*args, groups=groups, training=True, seed=seed, **options)

    return Call(function, tensors, seed={"seed": 2**40 + 7})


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


def _on(tensor, x):
    return tensor.to(x.device) if isinstance(tensor, torch.Tensor) else tensor


def decompose(batch, length, channels, window, per_sample=False, masked=False):
    x = torch.randn(batch, length, channels)
    mask = torch.rand(x.shape) < 0.7 if masked else None
    if per_sample:
        window = torch.randint(1, window + 1, (batch,))
    return Call(lambda module, x: module.decompose(x, _on(window, x), mask=_on(mask, x)), [x])


def instance_norm(batch, length, channels, masked=False):
    x = torch.randn(batch, length, channels) * 3 + 1
    mask = torch.rand(x.shape) < 0.7 if masked else None
    return Call(lambda module, x: module.instance_norm(x, mask=_on(mask, x)), [x])


def segment_shuffle(batch, length, channels, segments, temperature=1.0):
    x = torch.randn(batch, length, channels)
    if isinstance(segments, int):
        tensors, segments = [x, torch.randn(segments) / segments, torch.randn(3)], None
    else:
        scores = torch.cat([torch.randn(count) / count for count in segments])
        tensors = [x, scores, torch.randn(len(segments), 3)]
    options = {"segments": segments, "temperature": temperature}
    return Call(lambda module, *args: module.segment_shuffle(*args, **options), tensors, 1, {1})


def cholesky_sample(batch, size, rank, draws, diag=None):
    tensors = [
        torch.randn(batch, size),
        torch.randn(batch, size, rank) / rank**0.5,
        torch.randn(batch, draws, size),
    ]
    if diag is not None:
        return Call(lambda module, *args: module.cholesky_sample(*args, diag=diag), tensors, 3)

    def function(module, mean, factor, noise, diag):
        return module.cholesky_sample(mean, factor, noise, diag=diag)

    return Call(function, [*tensors, torch.rand(batch, size) + 0.5], 4)


def covariance_sample(batch, size, draws):
    root = torch.randn(batch, size, size) / size**0.5
    covariance = root @ root.mT + torch.eye(size)
    tensors = [torch.randn(batch, size), covariance, torch.randn(batch, draws, size)]
    return Call(lambda module, *args: module.covariance_sample(*args, check=False), tensors, 3)


def parity_spectral_mix(batch, length, heads, width):
    frequencies = (length + 1) // 2 // 2 + 1
    tensors = [
        torch.randn(batch, length, heads * width),
        torch.randn(3, heads, width, width, frequencies, 2) / width**0.5,
        torch.randn(3, heads, width, frequencies, 2),
    ]
    return Call(lambda module, *args: module.parity_spectral_mix(*args), tensors)


def time_convolution(batch, length, channels, maps, taps=3, dilation=1, biased=True):
    tensors = [
        torch.randn(batch, length, channels),
        torch.randn(maps, channels, taps) / (channels * taps) ** 0.5,
        *([torch.randn(maps)] if biased else []),
    ]
    return Call(lambda module, *args: module.time_convolution(*args, dilation=dilation), tensors)


def dropout(batch, length, channels, p, gelu=False):
    def function(module, x, seed=None):
        return module.dropout(x, p, gelu=gelu, seed=seed)

    return Call(function, [torch.randn(batch, length, channels) * 2], seed={"seed": 2**41 + 3})


@dataclass
class Op:
    """Arguments of `build` after the batch. The first example serves tests that need one."""

    build: Callable
    small: list  # For every backend, Triton's interpreter included.
    large: list  # (batch, arguments), for compiled code.
    strategy: st.SearchStrategy
    tiny: dict | None = (
        None  # Replaces the first example in the interpreter, if that is slow there.
    )


def _upto(most, least=1):
    return st.integers(least, most)


def _drawn(**strategies):
    return st.fixed_dictionaries(strategies)


def _lifting_op(build):
    kinds = st.sampled_from(FILTER_KINDS)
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
            (2, dict(half=2500, channels=3, kinds=("gelu", "normalised"), taps=(40, 2))),
        ],
        _drawn(
            half=_upto(40),
            channels=_upto(40),
            kinds=st.tuples(kinds, kinds),
            taps=st.tuples(_upto(20), _upto(20)),
            update_first=st.booleans(),
        ),
    )


OPS = {
    "sci_tree": Op(
        sci_tree,
        [
            dict(length=8, channels=7, hidden=5, levels=2, dropout=0.25),
            dict(length=13, channels=1, hidden=3, levels=3, groups=2, taps=(4, 1), signs=(-1, 1)),
            dict(length=2, channels=2, hidden=1, levels=1, taps=(5, 5), coupling="additive"),
            dict(length=3, channels=3, hidden=2, levels=1, groups=2, coupling="none", dropout=0.5),
            dict(length=9, channels=33, hidden=35, levels=2, taps=(2, 3), dropout=0.1),
        ],
        [
            (16, dict(length=96, channels=7, hidden=28, levels=3, dropout=0.25)),
            (37, dict(length=21, channels=1, hidden=8, levels=3, groups=21)),
            (35, dict(length=6, channels=40, hidden=32, levels=2, groups=2, coupling="additive")),
            (70, dict(length=901, channels=3, hidden=9, levels=3, groups=2, dropout=0.2)),
            (2, dict(length=701, channels=1, hidden=4, levels=5, dropout=1.0)),
        ],
        _drawn(
            length=_upto(40, 8),
            channels=_upto(9),
            hidden=_upto(16),
            levels=_upto(3),
            taps=st.tuples(_upto(6), _upto(6)),
            groups=_upto(3),
            dropout=st.sampled_from([0.0, 0.3]),
            coupling=st.sampled_from(["affine", "additive", "none"]),
            signs=st.tuples(st.sampled_from([1, -1]), st.sampled_from([1, -1])),
        ),
        dict(length=5, channels=3, hidden=2, levels=1, taps=(2, 2), dropout=0.25),
    ),
    "lifting_split": _lifting_op(lifting_split),
    "lifting_merge": _lifting_op(lifting_merge),
    "decompose": Op(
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
        _drawn(
            length=_upto(50),
            channels=_upto(40),
            window=_upto(110),
            per_sample=st.booleans(),
            masked=st.booleans(),
        ),
    ),
    "instance_norm": Op(
        instance_norm,
        [
            dict(length=20, channels=7),
            dict(length=1, channels=2),
            dict(length=70, channels=1, masked=True),
            dict(length=5, channels=35, masked=True),
        ],
        [(32, dict(length=336, channels=21)), (1, dict(length=5000, channels=150, masked=True))],
        _drawn(length=_upto(50, 3), channels=_upto(40), masked=st.booleans()),
    ),
    "segment_shuffle": Op(
        segment_shuffle,
        [
            dict(length=23, channels=7, segments=[4, 3]),
            dict(length=13, channels=2, segments=5, temperature=0.5),
            dict(length=3, channels=2, segments=4),
            dict(length=40, channels=1, segments=[3, 50, 7, 1, 17]),
        ],
        [
            (32, dict(length=96, channels=7, segments=[4, 8, 16])),
            (3, dict(length=720, channels=321, segments=24)),
            (2, dict(length=300, channels=1, segments=150)),
        ],
        _drawn(
            length=_upto(60),
            channels=_upto(20),
            segments=_upto(12) | st.lists(_upto(12), min_size=1, max_size=4),
        ),
    ),
    "cholesky_sample": Op(
        cholesky_sample,
        [
            dict(size=7, rank=5, draws=3),
            dict(size=1, rank=3, draws=1, diag=0.5),
            dict(size=37, rank=1, draws=2),
            dict(size=1, rank=1, draws=2, diag=2.0),
            dict(size=66, rank=2, draws=2),
            dict(size=4, rank=40, draws=19, diag=1.0),
        ],
        [
            (70, dict(size=32, rank=32, draws=5, diag=1.0)),
            (3, dict(size=64, rank=64, draws=40)),
            (32, dict(size=3000, rank=1, draws=5)),
            (19, dict(size=200, rank=9, draws=19, diag=1.0)),
        ],
        _drawn(
            size=_upto(40),
            rank=_upto(3) | _upto(20),
            draws=_upto(20),
            diag=st.sampled_from([None, 0.7]),
        ),
    ),
    "covariance_sample": Op(
        covariance_sample,
        [dict(size=7, draws=3), dict(size=1, draws=1), dict(size=17, draws=18)],
        [(70, dict(size=32, draws=5)), (3, dict(size=64, draws=2))],
        _drawn(size=_upto(20), draws=_upto(20)),
    ),
    "parity_spectral_mix": Op(
        parity_spectral_mix,
        [
            dict(length=12, heads=1, width=7),
            dict(length=1, heads=2, width=1),
            dict(length=21, heads=2, width=3),
            dict(length=38, heads=1, width=18),
        ],
        [
            (53, dict(length=192, heads=4, width=16)),
            (2, dict(length=512, heads=1, width=5)),
            (2, dict(length=514, heads=1, width=5)),
            (40, dict(length=250, heads=1, width=70)),
        ],
        _drawn(length=_upto(70), heads=_upto(3), width=_upto(13)),
    ),
    "time_convolution": Op(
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
        _drawn(
            length=_upto(40),
            channels=_upto(20),
            maps=_upto(70),
            taps=_upto(6),
            dilation=_upto(9),
            biased=st.booleans(),
        ),
    ),
    "dropout": Op(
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
        _drawn(length=_upto(40), channels=_upto(20), p=st.just(0.3), gelu=st.booleans()),
    ),
}
