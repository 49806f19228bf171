import contextlib
import io
from collections.abc import Callable
from functools import partial

import torch
from hypothesis import strategies as st
from torch import Tensor

from cases._base import Call, Case, Op, drawn, upto

__all__ = ["segment_shuffle"]


def segment_shuffle(batch, length, channels, segments, temperature=1.0):
    x = torch.randn(batch, length, channels)
    if isinstance(segments, int):
        tensors, segments = [x, torch.randn(segments) / segments, torch.randn(3)], None
    else:
        scores = torch.cat([torch.randn(count) / count for count in segments])
        tensors = [x, scores, torch.randn(len(segments), 3)]
    options = {"segments": segments, "temperature": temperature}
    return Call(lambda module, *args: module.segment_shuffle(*args, **options), tensors, 1, {1})


def _s3_package(
    segments: list[int], tensors: list[Tensor]
) -> tuple[Callable[[], Tensor], list[Tensor]]:
    from S3 import S3

    x, scores, stitch = tensors
    with contextlib.redirect_stdout(io.StringIO()):
        module = S3(len(segments), segments[0], segment_multiplier=2).to(x.device)
    with torch.no_grad():
        for layer, own, weights in zip(
            module.S3_layers, scores.split(segments), stitch, strict=True
        ):
            layer.shuffle_vector.copy_(own)
            layer.w_avg.weight.copy_(weights[:2].view(1, 2, 1))
            layer.w_avg.bias.copy_(weights[2:])
    return lambda: module(x), [x, *module.parameters()]


def _shuffle(batch: int, length: int, channels: int, segments: list[int]) -> list[Case]:
    label = f"{batch}x{length}x{channels}"
    build = partial(segment_shuffle, batch, length, channels, segments)
    case = partial(Case, "segment_shuffle", build=build, floats_moved=5 * batch * length * channels)
    package = {"s3-timeseries": partial(_s3_package, segments)}
    return [case(f"{label}-learned", baselines=package), case(f"{label}-frozen", frozen=(1,))]


Op(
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
        # Short segments, for which the CPU kernel interleaves samples.
        (21, dict(length=50, channels=2, segments=[3, 7, 60, 16])),
        (150, dict(length=97, channels=1, segments=[4, 48])),
    ],
    drawn(
        length=upto(60),
        channels=upto(20),
        segments=upto(12) | st.lists(upto(12), min_size=1, max_size=4),
    ),
    timed=[
        *_shuffle(32, 96, 7, [4, 8, 16]),
        *_shuffle(32, 96, 321, [4, 8, 16]),
        *_shuffle(32, 720, 321, [24]),
    ],
    scaled=lambda b, t, c: segment_shuffle(b, t, c, [4, 8, 16]),
    swept={
        "segment_shuffle": lambda b, t, c: segment_shuffle(b, t, c, min(t, 48)),
    },
)
