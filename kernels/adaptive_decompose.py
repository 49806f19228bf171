"""adaptive_decompose: PyTorch's FFT, a launch that picks the periods, and that of `decompose`."""

from collections.abc import Sequence
from typing import Any

import torch
import triton.language as tl
from torch import Tensor
from tsfast.kernels import decompose
from tsfast.kernels._common import Buffer, block, floats
from tsfast.kernels._tape import kernel, later

from tsfast.declarations.adaptive_decompose import Arguments, Outputs
from tsfast.declarations.decompose import Arguments as Windowed

# These two are as in tsfast/reference/adaptive_decompose.py.
_RANKS = {"first": (0, 0), "second": (1, 1), "third": (2, 2), "mean": (0, 2)}
_TIE = tl.constexpr(1e-4)


@kernel
def _periods(
    spectra: tl.tensor,
    periods: tl.tensor,
    length: tl.tensor,
    channels: tl.tensor,
    ranks: tl.tuple,
    CHANNELS: tl.constexpr,
    FREQUENCIES: tl.constexpr,
) -> None:
    """A program sums so many `channels`' amplitudes, and averages the periods of the `ranks`."""
    f, count = tl.arange(0, FREQUENCIES), length // 2
    spectra += tl.program_id(0).to(tl.int64) * channels * (count + 1) * 2
    sums = tl.zeros([CHANNELS, FREQUENCIES], tl.float32)
    for first in range(0, channels, CHANNELS):
        c = first + tl.arange(0, CHANNELS)[:, None]
        at, inside = (
            spectra + 2 * (c.to(tl.int64) * (count + 1) + f + 1),
            (c < channels) & (f < count),
        )
        real, imaginary = tl.load(at, inside, other=0.0), tl.load(at + 1, inside, other=0.0)
        sums += tl.sqrt(real * real + imaginary * imaginary)
    strength = tl.sum(sums, 0)
    strength = tl.where(f < count, tl.where(strength == strength, strength, float("inf")), -1.0)
    slack, period, total = 0.0, 0, 0
    for rank in range(ranks[1] + 1):
        if rank < tl.maximum(count, 1):  # Beyond the last frequency, the period stays.
            peak = tl.max(strength)
            slack = tl.where((rank == 0) & (peak < float("inf")), _TIE * tl.abs(peak), slack)
            lowest = tl.min(tl.where((strength >= peak - slack) & (strength >= 0), f, FREQUENCIES))
            strength, period = tl.where(f == lowest, -1.0, strength), length // (lowest + 1)
        total += tl.where(rank >= ranks[0], period, 0)
    tl.store(periods + tl.program_id(0), tl.maximum(total // (ranks[1] + 1 - ranks[0]), 1))


def _transform(x: Tensor, spectra: Tensor) -> None:
    x = x.float()
    torch.fft.rfft((x - x[:, :1]).mT, out=torch.view_as_complex(spectra))


def _windowed(args: Arguments, periods: Tensor) -> Any:
    return Windowed(x=args.x, mask=None, window=args.x.shape[1], windows=periods)


def saved_buffers(args: Arguments) -> list[Buffer]:
    batch, _, channels = args.x.shape
    return [((batch, channels if args.per_channel else 1), torch.int64)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    (batch, length, channels), ((shape, dtype),) = args.x.shape, saved_buffers(args)
    periods = saved[0] if saved else torch.empty(shape, dtype=dtype, device="meta")
    spectra, summed = floats(batch, channels, length // 2 + 1, 2), channels // shape[1]
    later(_transform, args.x, spectra)
    frequencies = block(length // 2, 32, 8192)
    rows = block(summed, 1, max(1024 // frequencies, 1))
    _periods(
        periods.numel(),
        spectra=spectra,
        periods=periods,
        length=length,
        channels=summed,
        ranks=_RANKS[args.frequency],
        CHANNELS=rows,
        FREQUENCIES=frequencies,
        num_warps=block(rows * frequencies // 256, 1, 16),
    )
    decompose.forward(_windowed(args, periods), outputs, ())


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    decompose.backward(_windowed(args, saved[0]), incoming, (), grads)
