from functools import partial

import torch

from cases._base import Call, Case, Op, drawn, upto

__all__ = ["step_attention"]


def step_attention(series, draws, outputs, earlier, width=8):
    """`earlier` steps have no query."""
    steps = outputs + earlier
    tensors = [torch.randn(series, draws, steps), torch.randn(series, 1, steps)]
    tensors += [
        torch.randn(shape) / 2 for shape in [(2, width, 1), (width, outputs), (width, steps)]
    ]
    return Call(lambda module, *args: module.step_attention(*args), [*tensors, torch.randn(1)], 2)


def _timed(series, draws, outputs, steps):
    build = partial(step_attention, series, draws, outputs, steps - outputs)
    flops = 6 * series * outputs * steps * (2 + draws)
    return Case("step_attention", f"{series}x{draws}x{steps}-to-{outputs}", build, flops)


Op(
    step_attention,
    [
        dict(draws=3, outputs=6, earlier=5, width=24),
        dict(draws=1, outputs=1, earlier=1, width=1),
        dict(draws=1, outputs=23, earlier=6, width=5),
        dict(draws=19, outputs=37, earlier=0, width=3),
    ],
    [(5, dict(draws=1, outputs=720, earlier=80)), (130, dict(draws=5, outputs=96, earlier=4))],
    drawn(draws=upto(12), outputs=upto(40, 2), earlier=upto(30, 0), width=upto(9)),
    tiny=dict(draws=3, outputs=6, earlier=5, width=12),
    timed=[_timed(32, 5, 96, 100), _timed(32, 1, 720, 800)],
    swept={"step_attention": lambda b, t, c: step_attention(b, min(c, 100), min(t, 720), 3)},
)
