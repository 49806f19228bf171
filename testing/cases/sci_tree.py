from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, drawn, upto

__all__ = ["sci_tree"]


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


def _tree(label: str, *sizes: int, dropout: float) -> Case:
    batch, length, channels, hidden, levels, groups = sizes
    channels, hidden = channels // groups, hidden // groups
    build = partial(sci_tree, batch, length, channels, hidden, levels, (5, 3), groups)
    taps = sum(5 * (length // 2 + 2 * 2**level) + 3 * (length // 2) for level in range(levels))
    flops = 3 * 2 * 4 * batch * groups * channels * hidden * taps
    return Case("sci_tree", label, partial(build, dropout=dropout), flops=flops)


Op(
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
        (3, dict(length=45, channels=1, hidden=3, levels=2, groups=35, taps=(3, 3), dropout=0.3)),
        (2, dict(length=9, channels=1, hidden=1, levels=3, groups=7, coupling="additive")),
        (1, dict(length=2, channels=1, hidden=2, levels=1, groups=16, coupling="none")),
        (43, dict(length=45, channels=1, hidden=4, levels=3, dropout=0.3)),
        (16, dict(length=7, channels=1, hidden=2, levels=2, groups=3, taps=(3, 3), dropout=0.5)),
        (17, dict(length=9, channels=1, hidden=3, levels=2, groups=2, coupling="additive")),
        (48, dict(length=70, channels=50, hidden=67, levels=2, dropout=0.1)),
        (37, dict(length=21, channels=1, hidden=8, levels=3, groups=21)),
        (35, dict(length=6, channels=40, hidden=32, levels=2, groups=2, coupling="additive")),
        (70, dict(length=901, channels=3, hidden=9, levels=3, groups=2, dropout=0.2)),
        (2, dict(length=701, channels=1, hidden=4, levels=5, dropout=1.0)),
    ],
    drawn(
        length=upto(40, 8),
        channels=upto(9),
        hidden=upto(16),
        levels=upto(3),
        taps=st.tuples(upto(6), upto(6)),
        groups=upto(3),
        dropout=st.sampled_from([0.0, 0.3]),
        coupling=st.sampled_from(["affine", "additive", "none"]),
        signs=st.tuples(st.sampled_from([1, -1]), st.sampled_from([1, -1])),
    ),
    dict(length=5, channels=3, hidden=2, levels=1, taps=(2, 2), dropout=0.25),
    timed=[
        _tree("ett-48", 8, 48, 7, 28, 3, 1, dropout=0.5),
        _tree("ett-96", 16, 96, 7, 28, 3, 1, dropout=0.25),
        _tree("ett-336", 32, 336, 7, 28, 3, 1, dropout=0.5),
        _tree("ett-736", 256, 736, 7, 7, 5, 1, dropout=0.5),
        _tree("univariate", 8, 720, 1, 4, 4, 1, dropout=0.5),
        _tree("pooled", 256, 96, 1, 4, 3, 1, dropout=0.5),
        _tree("electricity", 32, 168, 321, 2568, 3, 321, dropout=0.0),
        _tree("pems08", 8, 12, 170, 170, 2, 1, dropout=0.5),
        _tree("solar", 32, 160, 137, 137, 4, 1, dropout=0.25),
    ],
    scaled=lambda b, t, c: sci_tree(b, t, 4, 8, 3, groups=c // 4, dropout=0.5),
    swept={
        "sci_tree": lambda b, t, c: sci_tree(b, t, c, max(c // 2, 4), 2, dropout=0.1),
        "sci_tree, depthwise": lambda b, t, c: sci_tree(b, t, 1, 4, 2, groups=c),
    },
)
