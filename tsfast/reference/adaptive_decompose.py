"""The decomposition by each series' own period in plain PyTorch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tsfast._runtime.tracing import is_exporting_to_onnx
from tsfast.reference._precision import accumulates_in_float32
from tsfast.reference.decompose import decompose
from tsfast.reference.parity_spectral_mix import fourier_basis

__all__ = ["adaptive_decompose"]

# Which of the strongest frequencies give the period.
FREQUENCIES = {"first": (0,), "second": (1,), "third": (2,), "mean": (0, 1, 2)}
# Strengths this close, as a share of the greatest, count as equal. Rounding would decide otherwise.
_TIE = 1e-4


def _amplitudes(x: Tensor) -> Tensor:
    """`[batch, time // 2]`: summed over channels, for the frequencies from 1 up."""
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    x = x - x[:, :1]  # A constant then has no rounding noise to find a period in.
    if is_exporting_to_onnx():
        analysis, _ = fourier_basis(x.shape[1], x.dtype, x.device)
        spectrum = (x.mT @ analysis).unflatten(2, (-1, 2))
    else:
        spectrum = torch.view_as_real(torch.fft.rfft(x.mT))
    real, imaginary = spectrum[:, :, 1:].unbind(-1)
    amplitudes = (real.square() + imaginary.square()).sqrt().sum(1)
    return amplitudes.where(amplitudes == amplitudes, torch.inf)


def periods(x: Tensor, frequency: str, per_sample: bool = True) -> Tensor:
    """`[batch]`. A series without any variation has its whole length as its period."""
    batch, length, _ = x.shape
    if length < 4 or batch == 0:  # There is at most one frequency to choose from.
        return x.new_full((batch,), length, dtype=torch.int64)
    strength = _amplitudes(x.detach())
    if not per_sample:
        strength = strength.mean(0, keepdim=True).expand_as(strength)
    ranks = [min(rank, length // 2 - 1) for rank in FREQUENCIES[frequency]]
    peak = strength.amax(1, keepdim=True)
    strongest: list[Tensor] = []
    slack = _TIE * peak.where(peak < torch.inf, 0.0)
    for rank in range(max(ranks) + 1):
        if rank:
            strength = strength.scatter(1, strongest[-1], -torch.inf)
            peak = strength.amax(1, keepdim=True)
        # Of equal strengths argmax takes the first, which is the longest period.
        strongest.append((strength >= peak - slack).float().argmax(1, keepdim=True))
    whole = torch.full_like(strongest[0], length)
    found = [(whole // (strongest[rank] + 1))[:, 0] for rank in ranks]
    return found[0] if len(ranks) == 1 else torch.stack(found).sum(0) // len(ranks)


def each_channel(x: Tensor, split: Callable[[Tensor], Any]) -> tuple[Tensor, Tensor]:
    """Split each channel as a sample of its own."""
    seasonal, trend = split(x.mT.flatten(0, 1)[..., None])
    return seasonal.reshape(x.mT.shape).mT, trend.reshape(x.mT.shape).mT


@accumulates_in_float32
def composed(x: Tensor, frequency: str, per_channel: bool, by_window: Any) -> tuple[Tensor, Tensor]:
    def split(x: Tensor) -> tuple[Tensor, Tensor]:
        return by_window(x, periods(x, frequency))

    return each_channel(x, split) if per_channel else split(x)


def adaptive_decompose(
    x: Tensor, *, frequency: str = "first", per_channel: bool = False
) -> tuple[Tensor, Tensor]:
    """See `tsfast.ops.adaptive_decompose`."""
    return composed(x, frequency, per_channel, decompose)
