"""instance_norm: a program takes some channels of one sample, and crosses time twice.

The moments are summed in float64 around the first step, so a large offset costs no accuracy. With y
the normalised value, g its gradient and n observed points,
    d x = (g - mean(g) - y mean(g y)) / std + (d mean + y d std) / n.
"""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import kernel, load, store, view

from tsfast.declarations.instance_norm import Arguments, Outputs


@triton.jit
def _observed(
    mask: tl.tuple, sample: tl.tensor, t: tl.tensor, c: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    if mask is not None:
        inside = load(mask, sample, t, c, inside) > 0
    return inside


@kernel
def _normalise(
    x: tl.tuple,
    mask: tl.tuple,
    y: tl.tuple,
    mean: tl.tuple,
    std: tl.tuple,
    grad_x: tl.tuple,
    length: tl.tensor,
    channels: tl.tensor,
    eps: tl.tensor,
    STEPS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """With `grad_x` this is the backward pass, and `y`, `mean` and `std` are incoming gradients."""
    tiles = tl.cdiv(channels, CHANNELS)
    sample, steps = tl.program_id(0) // tiles, tl.arange(0, STEPS)[:, None]
    c = tl.program_id(0) % tiles * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    origin = load(x, sample, 0, c, _observed(mask, sample, 0, c, c < channels))
    origin = tl.where(origin * 0 == 0, origin, 0.0).to(tl.float64)
    zeros = tl.zeros([STEPS, CHANNELS], tl.float64)
    sums, squares, grads, products, counts = zeros, zeros, zeros, zeros, zeros.to(tl.int32)
    for first in range(0, length, STEPS):
        t = first + steps
        seen = _observed(mask, sample, t, c, (t < length) & (c < channels))
        shifted = tl.where(seen, load(x, sample, t, c, seen) - origin, 0.0)
        sums += shifted
        squares += shifted * shifted
        counts += seen.to(tl.int32)
        if grad_x is not None:
            g = load(y, sample, t, c, seen)
            grads += g
            products += g * shifted
    count = tl.maximum(tl.sum(counts, 0, keep_dims=True), 1)
    offset = tl.sum(sums, 0, keep_dims=True) / count
    variance = (tl.sum(squares, 0, keep_dims=True) / count - offset * offset).to(tl.float32)
    deviation, centre = tl.sqrt(tl.where(variance < 0, 0.0, variance) + eps), origin + offset
    if grad_x is None:
        store(mean, sample, 0, c, centre, c < channels)
        store(std, sample, 0, c, deviation, c < channels)
    else:
        grad_sum = tl.sum(grads, 0, keep_dims=True)
        along = (tl.sum(products, 0, keep_dims=True) - grad_sum * offset).to(tl.float32) / deviation
        slope = (load(std, sample, 0, c, c < channels) - along / deviation) / count
        constant = load(mean, sample, 0, c, c < channels) / count
        mean_grad = (grad_sum / count).to(tl.float32)
    for first in range(0, length, STEPS):
        t = first + steps
        inside = (t < length) & (c < channels)
        seen = _observed(mask, sample, t, c, inside)
        value = (
            tl.where(seen, (load(x, sample, t, c, seen) - centre).to(tl.float32), 0.0) / deviation
        )
        if grad_x is None:
            store(y, sample, t, c, value, inside)
        else:
            total = (load(y, sample, t, c, seen) - mean_grad) / deviation + constant + value * slope
            store(grad_x, sample, t, c, tl.where(seen, total, 0.0), inside)


def _run(args: Arguments, results: Sequence[Tensor], grad_x: Tensor | None) -> None:
    batch, length, channels = args.x.shape
    width = common.block(channels, 4, 32)
    common.launch(
        *(_normalise, batch * triton.cdiv(channels, width)),
        *(*map(view, (args.x, args.mask, *results, grad_x)), length, channels, args.eps),
        STEPS=512 // width,
        CHANNELS=width,
    )


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _run(args, outputs, None)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    _run(args, [common.or_zeros(grad, args.x) for grad in incoming], grads.x)
