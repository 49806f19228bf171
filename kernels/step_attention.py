"""step_attention: an `Attention` that makes its queries and keys as it loads them."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._attention import Attention, Tokens
from tsfast.kernels._common import Buffer, block, floats, load, store, view
from tsfast.kernels._sums import add_up
from tsfast.kernels._tape import kernel

from tsfast.declarations.step_attention import Arguments, Outputs


@kernel
def _collect(
    given: tl.tuple,
    found: tl.tuple,
    grad_draws: tl.tuple,
    grad_centre: tl.tuple,
    shares: tl.tuple,
    sizes: tl.tuple,
    WIDTH: tl.constexpr,
    DRAWS: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    """The rest of the backward pass. A series' `shares` are of the two scales and of the gain."""
    centre, scales, attended, incoming = given
    grad_query, grad_key, grad_value = found
    steps, outputs, width, draws = sizes
    series, lane, k = tl.program_id(0), tl.arange(0, WIDTH)[:, None], tl.arange(0, DRAWS)[:, None]
    first_scale = tl.load(scales + lane, lane < width, other=0.0)
    second_scale = tl.load(scales + width + lane, lane < width, other=0.0)
    of_first, of_second = tl.zeros([WIDTH, STEPS], tl.float32), tl.zeros([WIDTH, STEPS], tl.float32)
    of_gain = tl.zeros([DRAWS, STEPS], tl.float32)
    for first in range(0, steps, STEPS):
        t = first + tl.arange(0, STEPS)[None, :]
        i, exists = t - (steps - outputs), t < steps
        value, is_output = load(centre, series, 0, t, exists), exists & (i >= 0)
        query = load(grad_query, series, lane, i, is_output & (lane < width))
        key = load(grad_key, series, lane, t, exists & (lane < width))
        of_first, of_second = of_first + query * value, of_second + key * value
        total = tl.sum(query * first_scale + key * second_scale, 0, keep_dims=True)
        store(grad_centre, series, 0, t, total, exists)
        g, inside = load(incoming, series, k, i, is_output & (k < draws)), exists & (k < draws)
        of_gain += g * load(attended, series, k, i, is_output & (k < draws))
        store(grad_draws, series, k, t, g + load(grad_value, series, k, t, inside), inside)
    store(shares, series, 0, lane, tl.sum(of_first, 1, keep_dims=True), lane < width)
    store(shares, series, 0, width + lane, tl.sum(of_second, 1, keep_dims=True), lane < width)
    store(shares, series, 0, 2 * width, tl.sum(of_gain), series >= 0)


def _attention(args: Arguments) -> Attention:
    def embedded(table: Tensor, scale: Tensor) -> Tokens:
        parts = table, args.centre[..., -table.shape[1] :], scale
        return Tokens(*(part.expand(len(args.draws), *table.shape).mT for part in parts))

    return Attention(*map(embedded, (args.queries, args.keys), args.scales), Tokens(args.draws.mT))


def saved_buffers(args: Arguments) -> list[Buffer]:
    """What attention gives before the gain, and its moments."""
    (series, draws, _), outputs = args.draws.shape, args.queries.shape[1]
    return [((series, draws, outputs), torch.float32), ((series, 1, outputs, 2), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    end = outputs.y.mT, args.draws[..., -args.queries.shape[1] :].mT, args.gain
    _attention(args).forward(*((saved[0].mT, saved[1]) if saved else (None, None)), end)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    (series, draws, steps), (width, outputs), g = args.draws.shape, args.queries.shape, incoming.y
    found = [floats(series, *shape) for shape in ((width, outputs), (width, steps), (draws, steps))]
    scaled, shares = (
        Tokens(None, g.mT, args.gain.expand(g.mT.shape)),
        floats(series, 1, 2 * width + 1),
    )
    _attention(args).backward(saved[0].mT, saved[1], scaled, tuple(grad.mT for grad in found))
    lanes, rows = block(width, 1, 128), block(draws, 1, 128)
    _collect(
        series,
        given=(view(args.centre), args.scales, view(saved[0]), view(g)),
        found=tuple(map(view, found)),
        grad_draws=view(grads.draws),
        grad_centre=view(grads.centre),
        shares=view(shares),
        sizes=(steps, outputs, width, draws),
        WIDTH=lanes,
        DRAWS=rows,
        STEPS=min(1024 // max(lanes, rows), 128),
    )
    sums = [(grads.scales, shares[..., :-1]), (grads.gain, shares[..., -1:])]
    add_up([*sums, (grads.queries, found[0]), (grads.keys, found[1])], many_terms=True)
