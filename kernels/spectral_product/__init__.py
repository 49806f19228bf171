"""The complex products between the transforms of parity_spectral_mix, batched over frequencies.

Spectra are `[batch, parity, channels, 2M]`. Branch t reads a mix of the two parities, and adds its
product to both with weights of its own:

    branch      reads          adds
    even        (1, 0)         (1/2, -1/2)
    odd         (0, 1)         (-1/2, 1/2)
    mean        (1/2, 1/2)     (1, 1)

The gradient of the spectra swaps those columns and uses the conjugate transpose of the weights.
"""

from collections.abc import Sequence
from typing import Any

import triton
from torch import Tensor
from tsfast.kernels._common import MIN_DOT_SIZE, block, divisor, floats, splits_for
from tsfast.kernels._math import dot_precision
from tsfast.kernels._sums import Sums, add_up
from tsfast.kernels._tape import decided
from tsfast.kernels.spectral_product import narrow, wide

from tsfast.declarations.spectral_product import Arguments, Outputs


def _sizes(args: Arguments) -> narrow.Sizes:
    _, heads, width, _, frequencies, _ = args.weight.shape
    return narrow.Sizes(len(args.spectra), *map(divisor, (heads, width, frequencies)), args.steps)


def _wide(args: Arguments, rows: int) -> tuple[int, dict[str, Any]]:
    """Its programs for so many rows of a result, and its arguments."""
    _, heads, width, _, frequencies, _ = args.weight.shape
    tiles = triton.cdiv(rows, 16) * triton.cdiv(width, 16) * triton.cdiv(frequencies, 4)
    sizes = {"batch": len(args.spectra), "heads": heads, "width": width, "steps": args.steps}
    constants = {"TILE": 16, "PARTS": 8, "DEPTH": 16, "PRECISION": dot_precision()}
    return heads * tiles, {**sizes, **constants, "num_warps": 8, "num_stages": 1}


def _apply(args: Arguments, spectra: Tensor, bias: Tensor | None, mixed: Tensor) -> None:
    tensors = {"spectra": spectra, "weight": args.weight, "bias": bias, "mixed": mixed}
    if (width := args.weight.shape[2]) < MIN_DOT_SIZE:
        programs = triton.cdiv(spectra.numel() // 4, narrow.THREADS.value)
        narrow.mix(programs, **tensors, sizes=_sizes(args), WIDTH=block(width, 4, 16))
    else:
        programs, arguments = _wide(args, len(spectra))
        wide.mix(programs, **tensors, **arguments)


def _weight_gradient(args: Arguments, grad_mixed: Tensor, grads: Arguments) -> None:
    batch, width = len(grad_mixed), args.weight.shape[2]
    if width < MIN_DOT_SIZE:
        function, depth = narrow.weight_gradient, narrow.SAMPLES.value
        programs = triton.cdiv(args.weight.numel() // 6, narrow.THREADS.value)
        arguments: dict[str, Any] = {"sizes": _sizes(args)}
    else:
        function, depth, (programs, arguments) = wide.weight_gradient, 32, _wide(args, width)
        programs *= 3
    splits = splits_for(2 * programs, triton.cdiv(batch, depth))
    is_split = decided(splits > 1)
    span = depth * triton.cdiv(batch, depth * (splits if is_split else 1))
    splits, targets = triton.cdiv(batch, span), [grads.weight, grads.bias]
    sums: Sums = [(t, floats(splits, 1, t.numel())) for t in targets if is_split and t is not None]
    shares = iter(sums)
    weight, bias = (next(shares)[1] if is_split and t is not None else t for t in targets)
    tensors = {"spectra": args.spectra, "grad_mixed": grad_mixed}
    function(
        programs * splits, **tensors, grad_weight=weight, grad_bias=bias, span=span, **arguments
    )
    add_up(sums, many_terms=True)


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _apply(args, args.spectra, args.bias, outputs.mixed)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    if grads.spectra is not None:
        _apply(args, incoming.mixed, None, grads.spectra)
    if grads.weight is not None or grads.bias is not None:
        _weight_gradient(args, incoming.mixed, grads)
