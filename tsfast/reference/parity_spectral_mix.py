"""Parity spectral mixing in plain PyTorch."""

import numpy as np
import torch
from torch import Tensor

from tsfast._runtime.tracing import is_exporting_to_onnx
from tsfast.reference._precision import accumulates_in_float32

__all__ = ["parity_spectral_mix"]


def fourier_basis(length: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """`[length, 2M]` matrices A and S: x @ A is rfft(x) as real pairs, and y @ S.T is irfft(y)."""
    frequencies = np.arange(length // 2 + 1)  # In NumPy, since not every device has float64.
    turns = np.arange(length)[:, None] * frequencies % length
    angles = turns * (2 * np.pi / length)
    analysis = np.stack([np.cos(angles), -np.sin(angles) * (2 * turns % length != 0)], axis=-1)
    synthesis = analysis * (1 + (2 * frequencies % length != 0))[:, None] / length
    kind = np.float64 if dtype == torch.float64 else np.float32
    first, second = (
        torch.from_numpy(m.reshape(length, -1).astype(kind)) for m in (analysis, synthesis)
    )
    return first.to(device, dtype), second.to(device, dtype)


def _corrected(even: Tensor, odd: Tensor, mean: Tensor) -> Tensor:
    correction = mean - (even + odd) / 2
    return torch.stack([even + correction, odd + correction], dim=2)


def _mix(pairs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`pairs` is `[batch, time / 2, parity, heads, width]`, and so is the result."""
    even, odd = torch.fft.rfft(pairs, dim=1).unbind(2)
    weight, bias = (torch.complex(*tensor.unbind(-1)) for tensor in (weight, bias))
    # Frequencies lead, so that the batched product reads dense matrices.
    spectra = torch.stack([even, odd, (even + odd) / 2]).permute(0, 3, 2, 1, 4).contiguous()
    mixed = spectra @ weight.permute(0, 1, 4, 2, 3).contiguous() + bias.mT[..., None, :]
    corrected = _corrected(*mixed.permute(0, 3, 2, 1, 4).unbind())
    # A real signal has no phase at frequency zero or Nyquist's. cuFFT does not always ignore one.
    length = pairs.shape[1]
    has_phase = 2 * torch.arange(length // 2 + 1, device=pairs.device) % length != 0
    imaginary = torch.where(has_phase[:, None, None, None], corrected.imag, 0)
    return torch.fft.irfft(torch.complex(corrected.real, imaginary), n=length, dim=1)


def _mix_in_real_numbers(pairs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """The same for ONNX, which has no complex numbers, and for an empty batch, which MKL lacks."""
    analysis, synthesis = fourier_basis(pairs.shape[1], pairs.dtype, pairs.device)
    even, odd = (pairs.movedim(1, -1) @ analysis).unflatten(-1, (weight.shape[4], 2)).unbind(1)
    spectra = torch.stack([even, odd, (even + odd) / 2])
    real, imaginary = weight.unbind(-1)
    rotations = torch.stack([weight, torch.stack([-imaginary, real], dim=-1)], dim=-2)
    mixed = torch.einsum("tbhimp,thiompq->tbhomq", spectra, rotations) + bias[:, None]
    return _corrected(*(mixed.flatten(-2) @ synthesis.T).movedim(-1, 2).unbind())


@accumulates_in_float32
def parity_spectral_mix(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """See `tsfast.ops.parity_spectral_mix`."""
    batch, length, channels = x.shape
    _, heads, width, _, _, _ = weight.shape
    half = (length + 1) // 2
    if length % 2:
        x = torch.cat([x, x[:, -1:]], dim=1)
    mix = _mix_in_real_numbers if is_exporting_to_onnx() or batch == 0 else _mix
    mixed = mix(x.reshape(batch, half, 2, heads, width), weight, bias)
    return mixed.reshape(batch, 2 * half, channels)[:, :length]
