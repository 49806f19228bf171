from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, affine, drawn, upto
from tsfast.ops import Affine, EncoderWeights

__all__ = ["encoder_layer"]


def encoder_layer(batch, tokens, heads, head_width, hidden, projections=1, **options):
    width = heads * head_width
    tensors = [t for _ in range(projections) for t in affine(3 * width // projections, width)]
    tensors += [*affine(width, width), *affine(width), *affine(hidden, width)]
    tensors += [*affine(width, hidden), *affine(width)]

    def function(module, x, *rest, seed=None):
        layers = [Affine(rest[i], rest[i + 1]) for i in range(0, len(rest), 2)]
        weights = EncoderWeights(tuple(layers[:projections]), *layers[projections:])
        return module.encoder_layer(x, weights, heads=heads, training=True, seed=seed, **options)

    return Call(function, [torch.randn(batch, tokens, width), *tensors], seed={"seed": 2**42 + 5})


def _timed(batch, tokens, width, hidden, heads, **options):
    build = partial(
        encoder_layer, batch, tokens, heads, width // heads, hidden, dropout=0.1, **options
    )
    flops = 6 * batch * tokens * width * (4 * width + 2 * hidden + 2 * tokens)
    return Case("encoder_layer", f"{batch}x{tokens}x{width}", build, flops)


_UPSTREAM = dict(projections=3, attention_dropout=0.1)

Op(
    encoder_layer,
    [
        dict(tokens=7, heads=2, head_width=5, hidden=6, dropout=0.25, attention_dropout=0.2),
        dict(tokens=1, heads=3, head_width=1, hidden=1, activation="identity", eps=0.1),
        dict(tokens=18, heads=2, head_width=3, hidden=7, dropout=0.25, norm_first=True),
        dict(
            tokens=19,
            heads=2,
            head_width=17,
            hidden=40,
            causal=True,
            scale=0.3,
            activation="relu",
            **_UPSTREAM,
        ),
    ],
    [
        (32, dict(tokens=7, heads=8, head_width=16, hidden=128, dropout=0.1)),
        (9, dict(tokens=30, heads=2, head_width=80, hidden=530, norm_first=True, **_UPSTREAM)),
        (43, dict(tokens=5, heads=2, head_width=3, hidden=9, causal=True, **_UPSTREAM)),
        (5, dict(tokens=321, heads=2, head_width=32, hidden=300, dropout=1.0)),
        (224, dict(tokens=12, heads=4, head_width=4, hidden=128, dropout=0.1, **_UPSTREAM)),
    ],
    drawn(
        tokens=upto(20),
        heads=upto(3),
        head_width=upto(20, 3),
        hidden=upto(40),
        projections=st.sampled_from([1, 3]),
        activation=st.sampled_from(["gelu", "relu"]),
        causal=st.booleans(),
        norm_first=st.booleans(),
        dropout=st.sampled_from([0.0, 0.3]),
        attention_dropout=st.sampled_from([0.0, 0.3]),
    ),
    timed=[
        _timed(32, 7, 128, 128, 8),
        _timed(16, 7, 512, 512, 8, **_UPSTREAM),
        _timed(224, 12, 16, 128, 4, **_UPSTREAM),
    ],
    swept={
        "encoder_layer": lambda b, t, c: encoder_layer(
            b, c, 4, -(-min(t, 512) // 4), 128, dropout=0.1
        )
    },
)
