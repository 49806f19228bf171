"""segment_shuffle: one launch each way for all layers, and two for the parameters' gradients."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
import triton
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, rows_of, view
from tsfast.kernels._math import dot_precision
from tsfast.kernels._tape import later
from tsfast.kernels.segment_shuffle import moves, parameters
from tsfast.kernels.segment_shuffle.moves import Layer
from tsfast.kernels.segment_shuffle.parameters import Place, Products

from tsfast.declarations.segment_shuffle import Arguments, Outputs

_TILE_SIZE, _TILE_INSTRUCTIONS = 1024, 1000
_MOST_SPLITS = 128  # One program adds them up.


def _geometry(args: Arguments) -> Iterator[tuple[Place, int, int]]:
    """For the layers that have enough steps to work on: also their start, and a segment's steps."""
    length, start, first = args.x.shape[1], 0, 0
    for index, count in enumerate(args.segments):
        if count <= length - start:
            start += (length - start) % count
            yield Place(first, 3 * index, count), start, (length - start) // count
        first += count


def _layers(args: Arguments, between: Tensor, results: Sequence[Tensor]) -> list[Layer]:
    geometry = list(_geometry(args))
    lives = [start for _, start, _ in (*geometry[1:], geometry[-1])]
    parts = zip([args.x, *between], results, geometry, lives, strict=False)
    return [
        Layer(rows_of(x), rows_of(y), *place, start, steps, live)
        for x, y, (place, start, steps), live in parts
    ]


def _grid(x: Tensor) -> tuple[int, int, int]:
    """The channels in a tile, the units, and the programs that share each."""
    batch, length, channels = x.shape
    width = common.block(channels, 4, 32)
    units, tiles = batch * triton.cdiv(channels, width), triton.cdiv(length * width, _TILE_SIZE)
    return width, units, common.sharers_for(units, tiles, _TILE_INSTRUCTIONS)


def _move(function: Any, args: Arguments, layers: Sequence[Layer], **arguments: Any) -> None:
    (_, length, channels), (width, units, sharers) = args.x.shape, _grid(args.x)
    for phases in common.schedule(range(len(layers)), sharers):
        function(
            units * sharers,
            layers=tuple(layers),
            **arguments,
            scores=args.scores,
            stitch=args.stitch,
            length=length,
            channels=common.in_vectors(channels, channels),
            phases=phases,
            STEPS=_TILE_SIZE // width,
            CHANNELS=width,
            num_warps=8,
            num_stages=1,
        )


def saved_buffers(args: Arguments) -> list[Buffer]:
    """What passes between the layers."""
    return [((len(args.segments) - 1, *args.x.shape), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    count = len(list(_geometry(args)))
    if count == 0:
        return later(Tensor.copy_, outputs.y, args.x)
    between = saved[0] if saved else common.floats(count - 1, *args.x.shape)
    _move(moves.shuffle, args, _layers(args, between, [*between[: count - 1], outputs.y]))


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    places = [place for place, _, _ in _geometry(args)][::-1]
    wanted = [grad for grad in (grads.scores, grads.stitch) if grad is not None]
    if len(places) < len(args.segments):
        for grad in wanted:
            later(Tensor.zero_, grad)
    if not places:
        return None if grads.x is None else later(Tensor.copy_, grads.x, incoming.y)
    between, (_, units, sharers) = common.floats(len(places) - 1, *args.x.shape), _grid(args.x)
    layers = _layers(args, saved[0], [*between, incoming.y])[::-1]
    partials = view(
        None if grads.stitch is None else common.floats(len(places), 3, units * sharers)
    )
    results = tuple(map(rows_of, [grads.x, *between]))[::-1]
    _move(moves.unshuffle, args, layers, results=results, partials=partials)
    products = None if grads.scores is None else _inner_products(args, layers)
    if wanted:
        size = common.block(max(args.segments), 32, 4096)
        parameters.finish(
            len(places),
            places=tuple(places),
            products=products,
            partials=partials,
            terms=units * sharers,
            scores=args.scores,
            stitch=args.stitch,
            grad_scores=grads.scores,
            grad_stitch=grads.stitch,
            temperature=args.temperature,
            ROWS=max(256 // size, 1),
            COUNT=size,
            num_warps=common.block(size // 128, 4, 16),
        )


def _inner_products(args: Arguments, layers: Sequence[Layer]) -> tuple[Products, ...]:
    batch, _, channels = args.x.shape
    tile, products, programs = common.block(max(args.segments), common.MIN_DOT_SIZE, 32), [], 0
    for layer in layers:
        tiles = triton.cdiv(layer.count, tile) ** 2
        chunks = batch * triton.cdiv(layer.steps * channels, 32)
        splits = min(common.splits_for(tiles, triton.cdiv(chunks, 8)), _MOST_SPLITS)
        partials = view(common.floats(splits, layer.count, layer.count))
        products.append(Products(partials, splits, programs, tiles * splits))
        programs += tiles * splits
    parameters.inner_products(
        programs,
        layers=tuple(layers),
        products=tuple(products),
        batch=batch,
        channels=common.in_vectors(channels, channels),
        TILE=tile,
        DEPTH=32,
        PRECISION=dot_precision(),
        num_warps=tile // 4,
    )
    return tuple(products)
