"""time_linear: a `Linear` whose rows are the series, and whose features are the steps."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import Buffer, block, load, store, view
from tsfast.kernels._linear import Epilogue, Linear, Operand
from tsfast.kernels._sums import add_up
from tsfast.kernels._tape import kernel

from tsfast.declarations.time_linear import Arguments, Outputs


@kernel
def _rescaling_backward(
    grad_y: tl.tuple,
    scale: tl.tuple,
    unscaled: tl.tuple,
    grads: tl.tuple,
    length: tl.tensor,
    channels: tl.tensor,
    STEPS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    grad_addend, grad_scale, grad_shift = grads
    tiles = tl.cdiv(channels, CHANNELS)
    c = tl.program_id(0) % tiles * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    sample, exists = tl.program_id(0) // tiles, c < channels
    factor = 1.0 if scale is None else load(scale, sample, 0, c, exists)
    sums, products = (
        tl.zeros([STEPS, CHANNELS], tl.float32),
        tl.zeros([STEPS, CHANNELS], tl.float32),
    )
    for first in range(0, length, STEPS):
        t = first + tl.arange(0, STEPS)[:, None]
        inside = exists & (t < length)
        g = load(grad_y, sample, t, c, inside)
        sums, products = sums + g, products + g * load(unscaled, sample, t, c, inside)
        store(grad_addend, sample, t, c, g * factor, inside)
    store(grad_scale, sample, 0, c, tl.sum(products, 0, keep_dims=True), exists)
    store(grad_shift, sample, 0, c, tl.sum(sums, 0, keep_dims=True), exists)


def _as_series(args: Arguments, tensor: Any, steps: int = -1) -> Any:
    """With clusters the channels come first, so that a tile's rows share few weights."""
    if tensor is None:
        return None
    series = tensor.expand(-1, steps, -1).mT
    return series if args.assignment is None else series.transpose(0, 1)


def _input(args: Arguments) -> Operand:
    return Operand(_as_series(args, args.x), _as_series(args, args.skip))


def saved_buffers(args: Arguments) -> list[Buffer]:
    """The result before its scale."""
    batch, _, channels = args.x.shape
    return [((batch, 0 if args.scale is None else args.weight.shape[-2], channels), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    unscaled, steps = saved[0] if saved and args.scale is not None else None, outputs.y.shape[1]
    tensors = outputs.y, args.addend, args.scale, args.shift, unscaled
    y, *terms = (_as_series(args, tensor, steps) for tensor in tensors)
    layer = Linear(args.weight, clusters=args.assignment)
    layer.forward(_input(args), Epilogue(y, args.bias, *terms))


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    batch, steps, channels = incoming.y.shape
    grad = Operand(_as_series(args, incoming.y), factor=_as_series(args, args.scale, steps))
    result, copy = (grads.skip, None) if grads.x is None else (grads.x, grads.skip)
    end = Epilogue(_as_series(args, result), total=_as_series(args, copy))
    layer = Linear(args.weight, clusters=args.assignment)
    add_up(layer.backward(_input(args), grad, end, grads.weight, grads.bias), many_terms=True)
    wanted, width = (grads.addend, grads.scale, grads.shift), block(channels, 4, 32)
    if any(target is not None for target in wanted):
        _rescaling_backward(
            batch * triton.cdiv(channels, width),
            grad_y=view(incoming.y),
            scale=view(args.scale),
            unscaled=None if grads.scale is None else view(saved[0]),
            grads=tuple(map(view, wanted)),
            length=steps,
            channels=channels,
            STEPS=512 // width,
            CHANNELS=width,
        )
