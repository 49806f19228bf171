"""sci_tree: the launches grow with the levels, and not with the blocks. See `layout`."""

from collections.abc import Sequence
from typing import Any, get_args

import torch
import triton
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, view
from tsfast.kernels.sci_tree import backward_kernels, forward_kernels
from tsfast.kernels.sci_tree.layout import Tree

from tsfast.declarations.sci_tree import Arguments, Coupling, Outputs


class _Plan:
    def __init__(self, args: Arguments) -> None:
        self.x, w1, w2 = args.x, args.w1, args.w2
        even_sign, odd_sign = args.signs
        batch, length, _ = self.x.shape
        self.levels = len(w1).bit_length()
        padded = triton.cdiv(length, 2**self.levels) * 2**self.levels
        sizes = (w1.shape[3], w2.shape[3], w1.shape[4], w2.shape[4])
        self.tree = Tree(
            batch,
            length,
            padded,
            args.groups,
            *sizes,
            get_args(Coupling).index(args.coupling),
            float(even_sign),
            float(odd_sign),
        )
        self.sealed = tuple(~n if isinstance(n, int) else n for n in self.tree)
        self.dropout = common.dropout_of(args.seed, args.dropout)
        self.stages = [(level, stage) for level in range(self.levels) for stage in (0, 1)]

    def floats(self, width: int, level: int = 0, extra: int = 0) -> int:
        tree = self.tree
        return tree.groups * width * tree.batch * (tree.padded + (extra << (level + 1)))

    def hidden_sizes(self) -> list[int]:
        return [
            self.floats(self.tree.hidden, level, self.tree.second_taps - 1)
            for level, _ in self.stages
        ]

    def new_states(self, count: int) -> Tensor:
        return common.floats(self.x, count, self.floats(self.tree.channels))

    def next_level(self, level: int, stage: int) -> int:
        """The level whose layout a stage's result has."""
        return min(level + stage, self.levels - 1)

    def per_stage(
        self,
        function: Any,
        width: int,
        extra: int,
        level: int,
        stage: int,
        *arguments: Any,
        dot: bool = True,
    ) -> None:
        tree = self.tree
        is_wide = min(tree.channels, tree.hidden) >= common.MIN_DOT_SIZE
        rows, positions = (32, 64) if is_wide and dot else (8, 128) if width > 1 else (1, 256)
        tiles = triton.cdiv(width, rows) * triton.cdiv(
            tree.batch * ((tree.padded >> (level + 1)) + extra), positions
        )
        depth = {
            "DEPTH": common.MIN_DOT_SIZE if is_wide else 1,
            "PRECISION": common.dot_precision(),
        }
        common.launch(
            *(function, (2 << level) * tree.groups * tiles, *arguments, self.sealed, level, stage),
            ROWS=rows,
            POSITIONS=positions,
            num_warps=8 if rows > 1 else 4,
            **(depth if dot else {}),
        )

    def per_series(self, function: Any, *arguments: Any, **constants: Any) -> None:
        batch, length, channels = self.x.shape
        programs = triton.cdiv(channels, 8) * triton.cdiv(batch * length, 64)
        common.launch(function, programs, *arguments, ROWS=8, POSITIONS=64, **constants)

    def weight_gradient(
        self, first: bool, sources: Tensor, grads: Tensor, weight: Any, bias: Any
    ) -> None:
        if weight is None and bias is None:
            return
        tree = self.tree
        inputs, outputs, taps = (
            (tree.channels, tree.hidden, tree.first_taps)
            if first
            else (tree.hidden, tree.channels, tree.second_taps)
        )
        size, filters = (
            common.block(outputs, common.MIN_DOT_SIZE, 32),
            4 * (2**self.levels - 1) * tree.groups,
        )
        tiles = filters * triton.cdiv(outputs, size) * (inputs * taps // size + 1)
        splits = common.splits_for(tiles // 4, triton.cdiv(tree.batch * tree.length, 512))
        partials = common.floats(self.x, splits, filters * outputs, inputs * taps + 1)
        common.launch(
            *(backward_kernels.weight_gradient, tiles * splits, sources, grads, view(partials)),
            *(splits, inputs, outputs, taps, self.sealed),
            FIRST=first,
            TILE=size,
            DEPTH=16,
            num_warps=size // 4,
            PRECISION=common.dot_precision(),
        )
        common.sum_weight_gradients(partials, weight, bias)


def saved_buffers(args: Arguments) -> list[Buffer]:
    """Every stage's input, branches and hidden units. The sizes may be symbols."""
    batch, length, channels = args.x.shape
    blocks, _, hidden_channels, _, _ = args.w1.shape
    stages, padded = 2 * int(blocks).bit_length(), (length + blocks) // (blocks + 1) * (blocks + 1)
    places = stages * padded + 4 * blocks * (args.w2.shape[-1] - 1)
    state = channels * batch * padded
    shapes = [(stages + 1, state), (stages, state), (hidden_channels * batch * places,)]
    return [(shape, torch.float32) for shape in shapes]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    plan, x = _Plan(args), args.x
    tree, sizes = plan.tree, plan.hidden_sizes()
    if saved:
        states, branches, hidden = saved[0], saved[1], saved[2].split(sizes)
    else:  # The stages then take turns with the same buffers.
        states, branches, hidden = (
            plan.new_states(2),
            plan.new_states(1),
            [common.floats(x, sizes[-1])],
        )
    plan.per_series(forward_kernels.transfer, view(x), states[0], plan.sealed, 0, INTO_TREE=True)
    for index, (level, stage) in enumerate(plan.stages):
        state, result = states[index % len(states)], states[(index + 1) % len(states)]
        units, values = hidden[index % len(hidden)], branches[index % len(branches)]
        plan.per_stage(
            *(forward_kernels.widen, tree.hidden, tree.second_taps - 1, level, stage),
            *(state, args.w1, args.b1, units, plan.dropout),
        )
        plan.per_stage(
            *(forward_kernels.narrow, tree.channels, 0, level, stage),
            *(units, args.w2, args.b2, state, values, result, plan.next_level(level, stage)),
        )
    plan.per_series(
        forward_kernels.transfer,
        view(outputs.y),
        result,
        plan.sealed,
        plan.levels - 1,
        INTO_TREE=False,
    )


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    plan, x, (states, branches, hidden) = _Plan(args), args.x, saved
    tree, sizes = plan.tree, plan.hidden_sizes()
    extra, margin = tree.second_taps - 1, tree.first_taps + tree.second_taps - 2
    grad_branches, grad_hidden = plan.new_states(len(sizes)), common.floats(x, sum(sizes))
    direct, next_direct = plan.new_states(2)
    padded = common.floats(x, plan.floats(tree.channels, plan.levels - 1, margin))
    plan.per_series(
        forward_kernels.transfer,
        view(incoming.y),
        next_direct,
        plan.sealed,
        plan.levels - 1,
        INTO_TREE=True,
    )
    parts = zip(
        plan.stages,
        states,
        branches,
        grad_branches,
        hidden.split(sizes),
        grad_hidden.split(sizes),
        strict=False,
    )
    next_padded = None
    for (level, stage), state, values, grad_values, units, grad_units in reversed(list(parts)):
        plan.per_stage(
            *(backward_kernels.uncouple, tree.channels, 0, level, stage),
            *(
                next_direct,
                next_padded,
                state,
                values,
                direct,
                grad_values,
                plan.next_level(level, stage),
            ),
            dot=False,
        )
        plan.per_stage(
            *(backward_kernels.convolve_transposed, tree.hidden, extra, level, stage),
            *(
                grad_values,
                args.w2,
                units,
                grad_units,
                plan.dropout,
                tree.hidden,
                tree.channels,
                tree.second_taps,
                0,
            ),
        )
        plan.per_stage(
            *(backward_kernels.convolve_transposed, tree.channels, margin, level, stage),
            *(
                grad_units,
                args.w1,
                None,
                padded,
                None,
                tree.channels,
                tree.hidden,
                tree.first_taps,
                extra,
            ),
        )
        direct, next_direct, next_padded = next_direct, direct, padded
    if grads.x is not None:
        plan.per_series(backward_kernels.finish, next_direct, padded, view(grads.x), plan.sealed)
    plan.weight_gradient(True, states, grad_hidden, grads.w1, grads.b1)
    plan.weight_gradient(False, hidden, grad_branches, grads.w2, grads.b2)
