"""The core of SCA-Net's attention: mixing the spectra of the even and the odd steps."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_sequence, check_weight
from tsfast._runtime.fused import FusedOp
from tsfast._runtime.kernels import Buffer, Kernel, NamedCompiledKernel, PythonKernel
from tsfast._runtime.op import Probe
from tsfast._runtime.signatures import per_signature
from tsfast._runtime.triton import TritonKernel, triton_module
from tsfast.declarations import real_transform, spectral_product
from tsfast.declarations.parity_spectral_mix import Arguments, Outputs

__all__ = ["parity_spectral_mix"]

# Up to this many steps in each half, the CPU transforms by a matrix product. That reads and writes
# the interleaved layout in place, where an FFT needs a transposed copy on each side.
MAX_PRODUCT_STEPS = 256


def _spectra_buffer(args: Arguments) -> Buffer:
    """`[batch, parity, channels, 2M]`."""
    return (args.x.shape[0], 2, args.x.shape[2], 2 * args.weight.shape[4]), torch.float32


def _new_spectra(args: Arguments) -> Tensor:
    shape, dtype = _spectra_buffer(args)
    return args.x.new_empty(shape, dtype=dtype)


class _Steps:
    """A transform, the kernel of `spectral_product`, and the inverse transform."""

    def __init__(self, backend: str) -> None:
        load = NamedCompiledKernel if backend == "cpu" else triton_module
        self._product = load("spectral_product")
        self._transform = load("real_transform") if backend == "cpu" else None
        self._in_turn = operator.call if backend == "cpu" else triton_module("_tape").later

    def saved_buffers(self, args: Arguments) -> list[Buffer]:
        return [_spectra_buffer(args)]

    def forward(self, args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
        spectra, mixed = saved[0] if saved else _new_spectra(args), _new_spectra(args)
        self._in_turn(self._analyse, args.x, spectra)
        inner = spectral_product.Arguments(spectra, args.weight, args.bias, args.x.shape[1] // 2)
        self._product.forward(inner, spectral_product.Outputs(mixed), ())
        self._in_turn(self._synthesise, mixed, outputs.y)

    def backward(
        self, args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments
    ) -> None:
        # Each transform is the other's adjoint, up to a scale that the kernel takes care of.
        grad_mixed, steps = _new_spectra(args), args.x.shape[1] // 2
        grad_spectra: Any = None if grads.x is None else _new_spectra(args)
        self._in_turn(self._analyse, incoming.y, grad_mixed)
        self._product.backward(
            spectral_product.Arguments(saved[0], args.weight, args.bias, steps),
            spectral_product.Outputs(grad_mixed),
            (),
            spectral_product.Arguments(grad_spectra, grads.weight, grads.bias, steps),
        )
        if grad_spectra is not None:
            self._in_turn(self._synthesise, grad_spectra, grads.x)

    def _analyse(self, x: Tensor, spectra: Tensor) -> None:
        batch, length, channels = x.shape
        pairs = x.detach().reshape(batch, length // 2, 2 * channels)
        rows = spectra.view(batch, 2 * channels, -1)
        if self._transform is not None and length <= 2 * MAX_PRODUCT_STEPS:
            args = real_transform.Arguments(pairs, inverse=False)
            self._transform.forward(args, real_transform.Outputs(rows), ())
        else:
            torch.fft.rfft(pairs.mT.float(), out=torch.view_as_complex(rows.unflatten(2, (-1, 2))))

    def _synthesise(self, spectra: Tensor, x: Tensor) -> None:
        batch, length, channels = x.shape
        pairs = x.view(batch, length // 2, 2 * channels)
        rows = spectra.view(batch, 2 * channels, -1)
        if self._transform is not None and length <= 2 * MAX_PRODUCT_STEPS:
            args = real_transform.Arguments(rows, inverse=True)
            self._transform.forward(args, real_transform.Outputs(pairs), ())
        else:
            complex_rows = torch.view_as_complex(rows.unflatten(2, (-1, 2)))
            pairs.copy_(torch.fft.irfft(complex_rows, n=length // 2).mT)


class _ParitySpectralMix(FusedOp[Arguments]):
    name = declared_in = "parity_spectral_mix"
    probe = Probe(
        [
            *((2, 12, 3), (3, 1, 3, 3, 4, 2), (3, 1, 3, 4, 2)),
            *((2, 4, 16), (3, 1, 16, 16, 2, 2), (3, 1, 16, 2, 2)),
        ],
        lambda module, *t: [module.parity_spectral_mix(*t[:3]), module.parity_spectral_mix(*t[3:])],
    )

    def kernel(self, backend: str) -> Kernel:
        steps = _Steps(backend)
        return (
            PythonKernel(self.declaration, steps) if backend == "cpu" else TritonKernel(self, steps)
        )

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        return [reference.parity_spectral_mix(*args)]

    def in_steps(self, args: Arguments, launch: Any) -> list[Tensor] | None:
        """For a replay, which holds compiled kernels alone."""
        (batch, length, channels), (shape, _) = args.x.shape, _spectra_buffer(args)
        if length > 2 * MAX_PRODUCT_STEPS:
            return None
        pairs = args.x.reshape(batch, -1, 2 * channels)
        rows = launch("real_transform", [pairs], [False], (batch, 2 * channels, shape[3]))
        mixed = launch("spectral_product", [rows.view(shape), *args[1:]], [length // 2], shape)
        y = launch("real_transform", [mixed.view(rows.shape)], [True], pairs.shape)
        return [y.view(args.x.shape)]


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
    is_odd = _checked_length(x, weight, bias) % 2 == 1
    outputs = _OP(Arguments(torch.cat([x, x[:, -1:]], dim=1) if is_odd else x, weight, bias))
    if outputs is None:
        return reference.parity_spectral_mix(x, weight, bias)
    return outputs[0][:, :-1] if is_odd else outputs[0]


@per_signature
def _checked_length(x: Tensor, weight: Tensor, bias: Tensor) -> int:
    check_sequence("x", x)
    check_mix(x, weight, bias)
    return x.shape[1]


def check_mix(x: Tensor, weight: Tensor, bias: Tensor, of: str = "") -> None:
    _, length, channels = x.shape
    frequencies = (length + 1) // 2 // 2 + 1
    meaning = "[3, heads, width, width, frequencies, 2]"
    check_weight(f"{of}weight", weight, x, (3, None, None, None, frequencies, 2), meaning)
    _, heads, width, out_width, _, _ = weight.shape
    if out_width != width or heads * width != channels:
        raise ValueError(
            f"{of}weight must be {meaning} with heads * width = {channels}, the channels of x; "
            f"got shape {list(weight.shape)}"
        )
    check_weight(
        f"{of}bias", bias, x, (3, heads, width, frequencies, 2), "[3, heads, width, frequencies, 2]"
    )
