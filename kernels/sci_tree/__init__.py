"""sci_tree: its stages in turn, each on the whole GPU. See `layout`."""

from collections.abc import Sequence
from typing import Any, get_args

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, block, divisor, floats, view
from tsfast.kernels._math import dot_precision, dropout_of
from tsfast.kernels._sums import Sums, add_up, weight_and_bias
from tsfast.kernels._tape import decided, whole
from tsfast.kernels.sci_tree import coupling, narrow, wide
from tsfast.kernels.sci_tree.coupling import Backward, Forward, Later
from tsfast.kernels.sci_tree.layout import Halves, Tiling, Tree
from tsfast.kernels.sci_tree.weight_gradients import Convolution, weight_gradients

from tsfast.declarations.sci_tree import Arguments, Coupling, Outputs


class _Stages:
    """The sizes of one call, and the arguments that follow from them."""

    def __init__(self, args: Arguments) -> None:
        self.batch, length, _ = args.x.shape
        self.channels, first_taps = args.w1.shape[3:]
        self.hidden, second_taps = args.w2.shape[3:]
        self.groups, levels = args.groups, len(args.w1).bit_length()
        self.count, self.padded = 2 * levels, triton.cdiv(length, 2**levels) * 2**levels
        self.taps = taps = first_taps, second_taps
        self.is_narrow = self.channels * max(*taps, 4) <= 128 and max(taps) <= 9
        self.extra, self.margin = second_taps - 1, first_taps + second_taps - 2
        self.dropout = dropout_of(args.seed, args.dropout)
        constants = (
            *(self.channels, self.hidden, *self.taps, get_args(Coupling).index(args.coupling)),
            "ieee" if self.is_narrow else dot_precision(),
        )
        sizes = self.batch, length, self.padded, self.groups
        self.tree = Tree(*sizes, *map(float, args.signs), *map(tl.constexpr, constants))

    def places(self, number: int, extra: int = 0) -> int:
        return (self.padded >> number // 2 + 1) + extra

    def laid_out(self, buffers: Tensor, number: int, extra: int = 0) -> Halves:
        """Where there are fewer buffers than stages, the stages take turns."""
        own, places = buffers[number % len(buffers)], self.places(number, extra)
        channel, place = own.stride()
        strides = self.batch * places * place, places * place, place
        return Halves(whole(own), own.storage_offset(), channel if channel > 1 else None, *strides)

    def as_units(self, buffers: Tensor) -> Tensor:
        count, width, size = buffers.shape
        return buffers.view(count, size, width).mT if self.is_narrow else buffers

    def natural(self, tensor: Tensor, number: int) -> Halves:
        sample, step, channel = tensor.stride()
        return Halves(tensor, 0, channel, step, sample, step << number // 2 + 1)

    def launch(
        self, function: Any, number: int, extra: int, tile: tuple[int, int], **arguments: Any
    ) -> None:
        """A `tile` is one of so many down the features, and has so many positions of its own."""
        places, down = self.places(number, extra), tile[0]
        along = triton.cdiv(self.batch * places, tile[1])
        tiling = Tiling(number, divisor(places), divisor(along), divisor(down))
        programs = (self.groups << number // 2 + 1) * along * down
        function(programs, **arguments, tree=self.tree, tiling=tiling)

    def launch_wide(self, function: Any, number: int, extra: int, width: int, **rest: Any) -> None:
        tile = triton.cdiv(width, wide.ROWS.value), wide.POSITIONS.value
        self.launch(function, number, extra, tile, **rest, num_warps=8, num_stages=2)

    def launch_narrow(self, function: Any, number: int, overlap: int, **rest: Any) -> None:
        channels, units = block(self.channels, 1, 32), block(self.hidden, 1, 32)
        if channels * units <= 16 and self.channels * max(self.taps) <= 8:
            positions, warps = 128, 4  # No product is deep enough for `tl.dot`.
        else:
            units, is_busy = max(units, 16), self.batch * self.padded * self.groups > 8192
            positions, warps = (64, units // 4) if channels <= 8 and decided(is_busy) else (32, 8)
        self.launch(
            *(function, number, overlap, (1, positions - overlap)),
            **rest,
            dropout=self.dropout,
            CHANNELS=channels,
            UNITS=units,
            POSITIONS=positions,
            num_warps=warps,
            num_stages=1,
        )


def _shape_of(args: Arguments, count: int, width: int, extra: int = 0) -> tuple[int, ...]:
    """Of so many buffers. The sizes may be symbols."""
    (batch, length, _), halves = args.x.shape, args.w1.shape[0] + 1
    return count, width, batch * ((length + halves - 1) // halves + extra) * halves


def saved_buffers(args: Arguments) -> list[Buffer]:
    """Each stage's input, branches and hidden units."""
    stages, extra = 2 * len(args.w1).bit_length(), args.w2.shape[4] - 1
    plain = _shape_of(args, stages, args.x.shape[2]), torch.float32
    return [plain, plain, (_shape_of(args, stages, args.w1.shape[2], extra), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    s = _Stages(args)
    kept: Any = saved or (floats(*_shape_of(args, 2, args.x.shape[2])), None, None)
    states, branches, hidden = kept
    if saved:
        hidden = s.as_units(hidden)
    elif not s.is_narrow:
        hidden = floats(*_shape_of(args, 1, args.w1.shape[2], s.extra))
    for number in range(s.count):
        is_last, state = number == s.count - 1, s.laid_out(states, number)
        buffers = Forward(
            state=state if number else s.natural(args.x, 0),
            result=s.natural(outputs.y, number) if is_last else s.laid_out(states, number + 1),
            deeper=int(number % 2 and not is_last),
            copies=int(number == 0),
            copy=state if saved else None,
            branches=s.laid_out(branches, number) if saved else None,
            hidden=None if hidden is None else s.laid_out(hidden, number, s.extra),
        )
        if s.is_narrow:
            depth = block(s.channels * s.taps[0], 1, common.MIN_DOT_SIZE)
            s.launch_narrow(
                narrow.forward_stage,
                number,
                s.extra,
                weights=args[1:5],
                buffers=buffers,
                DEPTH=depth,
            )
        else:
            first = {"w1": args.w1, "b1": args.b1, "dropout": s.dropout}
            s.launch_wide(wide.widen, number, s.extra, s.hidden, buffers=buffers, **first)
            s.launch_wide(
                wide.narrow, number, 0, s.channels, buffers=buffers, w2=args.w2, b2=args.b2
            )


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    s, width, (states, branches, hidden) = _Stages(args), args.x.shape[2], saved
    directs, padded = (floats(*_shape_of(args, 2, width, extra)) for extra in (0, s.margin))
    grad_branches = floats(*branches.shape)
    hidden, grad_hidden = s.as_units(hidden), s.as_units(floats(*hidden.shape))
    tensors = states, branches, hidden, directs, padded, grad_branches, grad_hidden
    extras, last = (0, 0, s.extra, 0, s.margin, 0, s.extra), s.count - 1
    later = Later(s.natural(incoming.y, last), s.laid_out(padded, 0), 0, last // 2)
    for number in reversed(range(s.count)):
        buffers = Backward(*map(s.laid_out, tensors, [number] * len(tensors), extras))
        if s.is_narrow:
            depth = block(s.channels * s.taps[1], 1, 32)
            s.launch_narrow(
                *(narrow.backward_stage, number, s.margin),
                w1=args.w1,
                w2=args.w2,
                later=later,
                buffers=buffers,
                DEPTH=depth,
            )
        else:
            second = {"w2": args.w2, "dropout": s.dropout}
            s.launch_wide(wide.uncouple, number, 0, s.channels, buffers=buffers, later=later)
            s.launch_wide(wide.unnarrow, number, s.extra, s.hidden, buffers=buffers, **second)
            s.launch_wide(wide.unwiden, number, s.margin, s.channels, buffers=buffers, w1=args.w1)
        later = Later(buffers.direct, buffers.padded, 1, number // 2)
    if grads.x is not None:
        rows = block(s.channels, 1, 8)
        tile, grad_x = (triton.cdiv(s.channels, rows), 256 // rows), s.natural(grads.x, 0)
        s.launch(
            coupling.collect, 0, 0, tile, later=later, grad_x=grad_x, ROWS=rows, POSITIONS=tile[1]
        )
    _weight_gradients(s, [(states, grad_hidden.mT), (grad_branches, hidden.mT)], grads)


def _weight_gradients(s: _Stages, sides: list[tuple[Tensor, Tensor]], grads: Arguments) -> None:
    units, filters = block(s.hidden, 8, 32), 4 * (2 ** (s.count // 2) - 1) * s.groups
    rows = [block(s.channels * taps + 1, 8, 16 if s.is_narrow else 32) for taps in s.taps]
    tiles = [
        filters
        * triton.cdiv(s.hidden, units)
        * triton.cdiv(s.channels * s.taps[i] + 1 - i, rows[i])
        for i in range(2)
    ]
    # The first level has few branches and long ones, so it decides.
    chunks = triton.cdiv(s.batch * s.places(0, s.extra), 128)
    splits = min(chunks, max(2 * common.ENOUGH_PROGRAMS // sum(tiles), triton.cdiv(chunks, 8)))
    shapes = (s.hidden, s.channels), (s.channels, s.hidden)
    convolutions: list[Convolution | None] = [None, None]
    sums: Sums = []
    for i, wanted in enumerate([(grads.w1, grads.b1), (grads.w2, grads.b2)]):
        if any(target is not None for target in wanted):
            partials = floats(splits, filters * shapes[i][0], shapes[i][1] * s.taps[i] + 1)
            views = map(view, (*sides[i], partials))
            convolutions[i] = Convolution(*views, tiles[i] * splits, tl.constexpr(rows[i]))
            sums += weight_and_bias(partials, *wanted)
    if sums:
        weight_gradients(
            sum(own.programs for own in convolutions if own),
            first=convolutions[0],
            second=convolutions[1],
            tree=s.tree,
            splits=divisor(splits),
            UNITS=units,
            num_warps=max(max(rows) * units // 128, 1),
            num_stages=1,
        )
        add_up(sums)
