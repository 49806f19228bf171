from functools import partial

import torch
from hypothesis import strategies as st

from cases._base import Call, Case, Op, drawn, on, upto

__all__ = ["instance_norm"]


def instance_norm(batch, length, channels, masked=False):
    x = torch.randn(batch, length, channels) * 3 + 1
    mask = torch.rand(x.shape) < 0.7 if masked else None
    return Call(lambda module, x: module.instance_norm(x, mask=on(mask, x)), [x])


def _instance_norm(batch: int, length: int, channels: int) -> Case:
    label, moved = f"{batch}x{length}x{channels}", 5 * batch * length * channels
    build = partial(instance_norm, batch, length, channels)
    return Case("instance_norm", label, build, floats_moved=moved)


Op(
    instance_norm,
    [
        dict(length=20, channels=7),
        dict(length=1, channels=2),
        dict(length=70, channels=1, masked=True),
        dict(length=5, channels=35, masked=True),
    ],
    [(32, dict(length=336, channels=21)), (1, dict(length=5000, channels=150, masked=True))],
    drawn(length=upto(50, 3), channels=upto(40), masked=st.booleans()),
    timed=[
        _instance_norm(32, 336, 21),
        _instance_norm(32, 720, 321),
    ],
    scaled=instance_norm,
    swept={
        "instance_norm": instance_norm,
    },
)
