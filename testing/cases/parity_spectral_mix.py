from functools import partial

import torch

from cases._base import Call, Case, Op, drawn, upto

__all__ = ["parity_spectral_mix"]


def parity_spectral_mix(batch, length, heads, width):
    frequencies = (length + 1) // 2 // 2 + 1
    tensors = [
        torch.randn(batch, length, heads * width),
        torch.randn(3, heads, width, width, frequencies, 2) / width**0.5,
        torch.randn(3, heads, width, frequencies, 2),
    ]
    return Call(lambda module, *args: module.parity_spectral_mix(*args), tensors)


def _spectral(batch: int, length: int, channels: int, heads: int) -> Case:
    width, frequencies = channels // heads, length // 4 + 1
    build = partial(parity_spectral_mix, batch, length, heads, width)
    flops = 3 * 8 * 3 * batch * channels * width * frequencies
    moved = 5 * batch * length * channels + 3 * 6 * channels * width * frequencies
    return Case("parity_spectral_mix", f"{batch}x{length}x{channels}", build, flops, moved)


Op(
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
    drawn(length=upto(70), heads=upto(3), width=upto(13)),
    timed=[
        _spectral(32, 192, 64, 4),
        _spectral(224, 12, 32, 4),
        _spectral(32, 192, 512, 8),
    ],
    scaled=lambda b, t, c: parity_spectral_mix(b, t, c // 8, 8),
    swept={
        "parity_spectral_mix": lambda b, t, c: parity_spectral_mix(b, t, -(-c // 64), min(c, 64)),
    },
)
