from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, drawn, on, upto

__all__ = ["time_linear"]

_EXTRAS = ("skip", "addend", "scale", "shift")


def time_linear(batch, length, channels, outputs, clusters=0, extras=_EXTRAS, biased=True):
    steps = {"skip": length, "addend": outputs, "scale": 1, "shift": 1}
    activations = [torch.randn(batch, n, channels) for n in (length, *map(steps.get, extras))]
    leading = [clusters] if clusters else []
    weights = [torch.randn(*leading, outputs, length) / length**0.5, torch.randn(*leading, outputs)]
    assignment, count = torch.randint(clusters, (channels,)) if clusters else None, len(extras)

    def function(module, x, *rest):
        named = {extras[i]: rest[i] for i in range(count)}
        return module.time_linear(x, *rest[count:], assignment=on(assignment, x), **named)

    return Call(function, [*activations, *weights[: 1 + biased]], 1 + count)


def _timed(batch, length, channels, outputs, clusters=0):
    build = partial(time_linear, batch, length, channels, outputs, clusters, ("shift",))
    label = f"{batch}x{length}x{channels}-to-{outputs}" + f"-{clusters}-clusters" * bool(clusters)
    return Case("time_linear", label, build, 6 * batch * length * channels * outputs)


Op(
    time_linear,
    [
        dict(length=12, channels=7, outputs=5, clusters=3),
        dict(length=1, channels=1, outputs=1, extras=(), biased=False),
        dict(length=70, channels=2, outputs=35, extras=("skip", "shift")),
        dict(length=9, channels=19, outputs=20, clusters=30, extras=("scale",)),
        dict(length=6, channels=151, outputs=7),
    ],
    [
        (8, dict(length=168, channels=321, outputs=96)),
        (300, dict(length=300, channels=1, outputs=720, clusters=2)),
    ],
    drawn(
        length=upto(60),
        channels=upto(70),
        outputs=upto(40),
        clusters=upto(4, 0),
        extras=st.lists(st.sampled_from(_EXTRAS), unique=True),
        biased=st.booleans(),
    ),
    timed=[_timed(32, 96, 7, 96, 4), _timed(32, 336, 321, 96)],
    scaled=lambda b, t, c: time_linear(b, t, c, 96),
    swept={"time_linear": lambda b, t, c: time_linear(b, t, c, min(t, 720), extras=("shift",))},
)
