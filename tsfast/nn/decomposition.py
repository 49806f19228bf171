"""Seasonal and trend parts, by a fixed window or by each series' own period."""

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.ops._checks import check_choice, check_int, check_sequence
from tsfast.reference._tracing import is_exporting_to_onnx
from tsfast.reference.parity_spectral_mix import fourier_basis

# Which of the strongest frequencies give the period.
FREQUENCIES = {"first": (0,), "second": (1,), "third": (2,), "mean": (0, 1, 2)}


class Decomposition(nn.Module):
    """`(seasonal, trend)` by a moving average over `window` steps. See `ops.decompose`."""

    def __init__(self, window: int = 25) -> None:
        super().__init__()
        check_int("window", window)
        self.window = window

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return ops.decompose(x, self.window, mask=mask)

    def extra_repr(self) -> str:
        return str(self.window)


class AdaptiveDecomposition(nn.Module):
    """`(seasonal, trend)` by a moving average over the strongest period, as in SCA-Net.

    Args:
        frequency: Use the `"first"`, `"second"` or `"third"` strongest frequency, or the `"mean"`
            of those three periods.
        per_sample: Each sample has its own period. Otherwise the batch shares one, and a sample's
            result depends on the others.
    """

    def __init__(self, *, frequency: str = "first", per_sample: bool = True) -> None:
        super().__init__()
        check_choice("frequency", frequency, FREQUENCIES)
        self.frequency, self.per_sample = frequency, per_sample

    def periods(self, x: Tensor) -> Tensor:
        """`[batch]`. A series without any variation has its whole length as its period."""
        check_sequence("x", x)
        batch, length, _ = x.shape
        if length < 4 or batch == 0:  # There is at most one frequency to choose from.
            return x.new_full((batch,), length, dtype=torch.int64)
        strength = _amplitudes(x.detach())
        if not self.per_sample:
            strength = strength.mean(0, keepdim=True).expand_as(strength)
        # Of equal amplitudes argmax takes the first, which is the longest period.
        ranks = [min(rank, length // 2 - 1) for rank in FREQUENCIES[self.frequency]]
        strongest = [strength.argmax(1, keepdim=True)]
        for _ in range(max(ranks)):
            strength = strength.scatter(1, strongest[-1], -1.0)
            strongest.append(strength.argmax(1, keepdim=True))
        whole = torch.full_like(strongest[0], length)
        periods = [(whole // (strongest[rank] + 1))[:, 0] for rank in ranks]
        return periods[0] if len(ranks) == 1 else torch.stack(periods).sum(0) // len(ranks)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return ops.decompose(x, self.periods(x))

    def extra_repr(self) -> str:
        return f"frequency={self.frequency!r}, per_sample={self.per_sample}"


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
    return (real.square() + imaginary.square()).sqrt().sum(1)
