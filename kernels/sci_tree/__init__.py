"""sci_tree: a kernel for each direction, in the phases of Note [Phases]. See `layout`."""

import math
from collections.abc import Sequence
from typing import Any, get_args

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, rows_of, view
from tsfast.kernels._math import dot_precision, dropout_of
from tsfast.kernels._sums import add_up, weight_and_bias
from tsfast.kernels.sci_tree import backward_kernels, forward_kernels
from tsfast.kernels.sci_tree.layout import Tree
from tsfast.kernels.sci_tree.weight_gradients import Convolution, weight_gradients

from tsfast.declarations.sci_tree import Arguments, Coupling, Outputs

_INSTRUCTIONS_PER_PRODUCT = 4


def _tree_of(args: Arguments) -> Tree:
    batch, length, _ = args.x.shape
    levels, channels, hidden = len(args.w1).bit_length(), args.w1.shape[3], args.w2.shape[3]
    is_wide = min(channels, hidden) >= common.MIN_DOT_SIZE
    rows = (32, 32) if is_wide else (common.block(hidden, 1, 16), common.block(channels, 1, 8))
    return Tree(
        batch=batch,
        length=length,
        padded=triton.cdiv(length, 2**levels) * 2**levels,
        levels=levels,
        groups=args.groups,
        # Promised a multiple of 8, the wide backward pass spills.
        channels=common.in_vectors(channels, math.gcd(channels, 4)),
        hidden=hidden,
        first_taps=args.w1.shape[4],
        second_taps=args.w2.shape[4],
        coupling=get_args(Coupling).index(args.coupling),
        even_sign=float(args.signs[0]),
        odd_sign=float(args.signs[1]),
        is_wide=tl.constexpr(is_wide),
        hidden_rows=tl.constexpr(rows[0]),
        channel_rows=tl.constexpr(rows[1]),
        positions=tl.constexpr(64 if is_wide else 128),
        depth=tl.constexpr(common.MIN_DOT_SIZE if is_wide else 1),
        precision=tl.constexpr(dot_precision()),
    )


def _run(function: Any, args: Arguments, per_stage: int, **arguments: Any) -> None:
    tree = _tree_of(args)
    rows, positions = tree.hidden_rows.value, tree.positions.value
    down = max(triton.cdiv(tree.hidden, rows), triton.cdiv(tree.channels, tree.channel_rows.value))
    places = tree.padded + (tree.second_taps - 1 << tree.levels)
    warps = 8 if max(rows, tree.channel_rows.value) >= 8 else 4
    if tree.is_wide.value:
        along = 2**tree.levels * triton.cdiv(tree.batch * (places >> tree.levels), positions)
        units, sharers = 1, tree.groups * down * along  # At least 2, so a launch for each phase.
    else:
        units, tiles = tree.batch * tree.groups, down * triton.cdiv(places, positions)
        products = rows * positions // (32 * warps) * tree.channels * tree.first_taps
        sharers = common.sharers_for(units, tiles, _INSTRUCTIONS_PER_PRODUCT * products + 500)
    for phases in common.schedule(range(2 * tree.levels * per_stage + 2), sharers):
        function(
            units * sharers,
            **arguments,
            dropout=dropout_of(args.seed, args.dropout),
            tree=tree,
            phases=phases,
            # All products in one binary would take more registers than there are.
            STEP=phases.first % per_stage if tree.is_wide.value else None,
            num_warps=warps,
            num_stages=2 if tree.is_wide.value else 1,
        )


def _buffer(args: Arguments, count: int, width: int, extra: int = 0) -> tuple[int, ...]:
    """The shape of so many buffers. The sizes may be symbols."""
    (batch, length, _), halves = args.x.shape, args.w1.shape[0] + 1
    return count, width, batch, ((length + halves - 1) // halves + extra) * halves


def _kept(args: Arguments, stages: int) -> list[tuple[int, ...]]:
    """Each stage's input, branches and hidden units."""
    channels, hidden, extra = args.x.shape[2], args.w1.shape[2], args.w2.shape[4] - 1
    plain = _buffer(args, stages + 1, channels), _buffer(args, stages, channels)
    return [*plain, _buffer(args, stages, hidden, extra)]


def saved_buffers(args: Arguments) -> list[Buffer]:
    return [(shape, torch.float32) for shape in _kept(args, 2 * len(args.w1).bit_length())]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _run(
        forward_kernels.forward,
        args,
        per_stage=2,
        x=rows_of(args.x),
        y=rows_of(outputs.y),
        weights=(args.w1, args.b1, args.w2, args.b2),
        saved=tuple(saved or (common.floats(*shape) for shape in _kept(args, 1))),
        keeps=int(bool(saved)),
    )


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    tree, channels, (states, branches, hidden) = _tree_of(args), args.x.shape[2], saved
    margin = tree.first_taps + tree.second_taps - 2
    shapes = _buffer(args, 2, channels), _buffer(args, 1, channels, margin)
    grad_branches, grad_hidden = common.floats(*branches.shape), common.floats(*hidden.shape)
    _run(
        backward_kernels.backward,
        args,
        per_stage=3,
        grad_y=rows_of(incoming.y),
        grad_x=rows_of(grads.x),
        w1=args.w1,
        w2=args.w2,
        saved=tuple(saved),
        grads=(*(common.floats(*shape) for shape in shapes), grad_branches, grad_hidden),
    )
    first, first_programs, sums = _convolution(
        tree, args.w1, states, grad_hidden, grads.w1, grads.b1
    )
    second, programs, more = _convolution(tree, args.w2, hidden, grad_branches, grads.w2, grads.b2)
    if sums or more:
        weight_gradients(
            first_programs + programs,
            first=first,
            second=second,
            first_programs=first_programs,
            tree=tree,
            num_warps=8 if max(tree.channels, tree.hidden) > common.MIN_DOT_SIZE else 4,
        )
        add_up(sums + more)


def _convolution(
    tree: Tree, weight: Tensor, sources: Tensor, grads: Tensor, *wanted: Tensor | None
) -> tuple[Convolution | None, int, list[Any]]:
    """The kernel's argument, its programs, and the sums that remain to be taken."""
    if all(target is None for target in wanted):
        return None, 0, []
    blocks, branches, maps, inputs, taps = weight.shape
    outputs, filters = maps // tree.groups, blocks * branches * tree.groups
    size = common.block(outputs, common.MIN_DOT_SIZE, 32)
    tiles = filters * triton.cdiv(outputs, size) * (inputs * taps // size + 1)
    splits = common.splits_for(tiles // 4, triton.cdiv(tree.batch * tree.length, 512))
    partials = common.floats(splits, filters * outputs, inputs * taps + 1)
    own = Convolution(sources, grads, view(partials), splits, tl.constexpr(size))
    return own, tiles * splits, weight_and_bias(partials, *wanted)
