"""The core of SCA-Net's attention: mixing the spectra of the even and the odd steps."""

import functools

import torch
from torch import Tensor

from tsfast import backends, reference
from tsfast.ops._checks import check_sequence, check_weight
from tsfast.ops._fused import FusedOp, Options, Tensors, launch
from tsfast.reference.parity_spectral_mix import fourier_basis

# Up to this many steps in each half, the CPU transforms by a matrix product. That reads and writes
# the interleaved layout in place, where an FFT needs a transposed copy on each side.
MAX_PRODUCT_STEPS = 256


@functools.lru_cache(maxsize=16)
def _bases(half: int) -> list[Tensor]:
    """For csrc/ops/real_transform.cpp: analysis and synthesis, each `[cos or sin, to, from]`."""
    size = half // 2 + 1
    matrices = fourier_basis(half, torch.float32, torch.device("cpu"))
    analysis, synthesis = (matrix[:size].view(size, size, 2) for matrix in matrices)
    return [analysis.permute(2, 1, 0).contiguous(), synthesis.permute(2, 0, 1).contiguous()]


def _analyse(backend: str, x: Tensor, spectra: Tensor) -> Tensor:
    """Fill `spectra`, `[batch, parity, channels, 2M]`."""
    batch, length, channels = x.shape
    pairs = x.detach().reshape(batch, length // 2, 2 * channels)
    rows = spectra.view(batch, 2 * channels, -1)
    if backend == "cpu" and length <= 2 * MAX_PRODUCT_STEPS:
        launch(
            backend,
            "real_transform",
            "forward",
            (pairs, _bases(length // 2)[0]),
            (rows,),
            (),
            (),
            (),
        )
    else:
        torch.fft.rfft(pairs.mT.float(), out=torch.view_as_complex(rows.unflatten(2, (-1, 2))))
    return spectra


def _synthesise(backend: str, spectra: Tensor, x: Tensor) -> None:
    batch, length, channels = x.shape
    pairs = x.view(batch, length // 2, 2 * channels)
    rows = spectra.view(batch, 2 * channels, -1)
    if backend == "cpu" and length <= 2 * MAX_PRODUCT_STEPS:
        launch(
            backend,
            "real_transform",
            "backward",
            (rows, _bases(length // 2)[1]),
            (pairs,),
            (),
            (),
            (),
        )
    else:
        complex_rows = torch.view_as_complex(rows.unflatten(2, (-1, 2)))
        pairs.copy_(torch.fft.irfft(complex_rows, n=length // 2).mT)


def _new_spectra(inputs: Tensors) -> Tensor:
    x, weight, _ = inputs
    return x.new_empty((x.shape[0], 2, x.shape[2], 2 * weight.shape[4]), dtype=torch.float32)


class _ParitySpectralMix(FusedOp):
    name = kernels = "parity_spectral_mix"
    inputs = ("x", "weight", "bias")

    def allocate_saved(self, backend: str, inputs: Tensors, options: Options) -> list[Tensor]:
        return [_new_spectra(inputs)]

    def run_forward(
        self, backend: str, inputs: Tensors, outputs: Tensors, saved: Tensors, options: Options
    ) -> None:
        spectra = _analyse(backend, inputs[0], saved[0] if saved else _new_spectra(inputs))
        mixed, steps = _new_spectra(inputs), (inputs[0].shape[1] // 2,)
        launch(backend, self.kernels, "forward", (spectra, *inputs[1:]), (mixed,), (), (), steps)
        _synthesise(backend, mixed, outputs[0])

    def run_backward(
        self,
        backend: str,
        inputs: Tensors,
        incoming: Tensors,
        saved: Tensors,
        grads: Tensors,
        options: Options,
    ) -> None:
        # Each transform is the other's adjoint, up to a scale that the kernel takes care of.
        grad_mixed = _analyse(backend, incoming[0], _new_spectra(inputs))
        grad_spectra = None if grads[0] is None else _new_spectra(inputs)
        launch(
            *(backend, self.kernels, "backward", (saved[0], *inputs[1:]), (grad_mixed,), ()),
            *((grad_spectra, *grads[1:]), (inputs[0].shape[1] // 2,)),
        )
        if grad_spectra is not None:
            _synthesise(backend, grad_spectra, grads[0])


_OP = _ParitySpectralMix()


def parity_spectral_mix(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Mix the channels of `x`, `[batch, time, channels]`, frequency by frequency within each head.

    The real FFTs of the even steps, of the odd steps and their mean each go through a complex
    linear layer. The even and odd results are shifted alike so that they average to the third,
    transformed back and interleaved. An odd length repeats its last step, and is cropped
    afterwards.

    Args:
        weight: `[3, heads, in, out, M, 2]`: even, odd and mean, with real and imaginary parts last.
            `in = out = channels / heads`, and `M = ceil(time / 2) // 2 + 1`.
        bias: `[3, heads, out, M, 2]`.
    """
    check_sequence("x", x)
    _, length, channels = x.shape
    frequencies = (length + 1) // 2 // 2 + 1
    meaning = "[3, heads, width, width, frequencies, 2]"
    check_weight("weight", weight, x, (3, None, None, None, frequencies, 2), meaning)
    _, heads, width, out_width, _, _ = weight.shape
    if out_width != width or heads * width != channels:
        raise ValueError(
            f"weight must be {meaning} with heads * width = {channels}, the channels of x; "
            f"got shape {list(weight.shape)}"
        )
    check_weight(
        "bias", bias, x, (3, heads, width, frequencies, 2), "[3, heads, width, frequencies, 2]"
    )
    backend = backends.select("parity_spectral_mix", x)
    if backend == "reference":
        return reference.parity_spectral_mix(x, weight, bias)
    if length % 2:
        return _OP(backend, (torch.cat([x, x[:, -1:]], dim=1), weight, bias), ())[0][:, :length]
    return _OP(backend, (x, weight, bias), ())[0]
