"""lifting_split and lifting_merge. Both are two steps on two halves, A and B:

A' = A ± F1(B)        B' = B ± F2(A')
"""

from collections.abc import Sequence
from typing import Any, get_args

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, rows_of, view
from tsfast.kernels._sums import add_up
from tsfast.kernels.lifting import passes
from tsfast.kernels.lifting.filters import LANES, ROWS, Sizes, Step
from tsfast.kernels.lifting.passes import Gradients, Lift

from tsfast.declarations.lifting import Arguments, Filter, Kind, Outputs

_TILE_INSTRUCTIONS = 1000


class _Level:
    def __init__(self, args: Arguments) -> None:
        self._even_first = args.update_first != args.merges
        self.filters = self.in_order(args)
        self._signs = self._ordered(*((1.0, -1.0) if args.merges else (-1.0, 1.0)))
        self.a, self.b = self.halves(args, interleaved=not args.merges)
        self._batch, length, channels = self.a.shape
        fold = max(LANES.value // channels, 1)
        lane_tiles = triton.cdiv(fold * channels, LANES.value)
        tiles = lane_tiles * triton.cdiv(length, fold * ROWS.value)
        self._sizes = Sizes(length, common.in_vectors(channels, channels), fold, lane_tiles, tiles)
        self._terms = self._batch * tiles // lane_tiles * fold

    def _ordered(self, predict: Any, update: Any) -> tuple[Any, Any]:
        return (update, predict) if self._even_first else (predict, update)

    def in_order(self, args: Arguments) -> tuple[Filter, Filter]:
        return self._ordered(args.predict, args.update)

    def halves(self, tensors: Arguments | Outputs, interleaved: bool) -> tuple[Any, Any]:
        """A and B, of a whole series or of an approximation and a detail."""
        even, odd = tensors.x, tensors.detail
        if interleaved and even is not None:
            even, odd = even[:, 0::2], even[:, 1::2]
        return self._ordered(odd, even)

    def new_half(self) -> Tensor:
        return common.floats(*self.a.shape)

    def step(self, which: int, source: Tensor) -> Step:
        kind, *parameters = own = self.filters[which]
        number, taps = tl.constexpr(get_args(Kind).index(kind)), own.weight.shape[2]
        return Step(rows_of(source), number, *parameters, taps, self._signs[which])

    def gradients(
        self, which: int, incoming: Tensor | None, wanted: Filter
    ) -> tuple[Gradients, list[Any]]:
        """And the sums that remain to be taken."""
        kind, (_, _, taps) = self.filters[which].kind, self.filters[which].weight.shape
        slots = [2 * taps, 2, 2, 1] if kind == "two-layer" else [taps, 1]
        targets, partials = wanted[1 : 1 + len(slots)], None
        sums: list[Any] = []
        if any(target is not None for target in targets):
            partials = common.floats(self._terms, self.a.shape[2], sum(slots))
            sums += zip(targets, partials.split(slots, 2), strict=True)
        shares: list[Any] = [None, None]
        for place, target in enumerate(wanted[3:]):
            if kind == "normalised" and target is not None:
                shares[place] = self.new_half()
                sums.append((target, shares[place].mT))
        maps = rows_of(self.new_half()), rows_of(self.new_half() if kind == "two-layer" else None)
        return Gradients(rows_of(incoming), *maps, view(partials), *map(rows_of, shares)), sums

    def run(self, function: Any, kinds: Sequence[str], per_step: int, **arguments: Any) -> None:
        phases = [
            per_step * place + phase
            for place, kind in enumerate(kinds)
            for phase in range(kind != "normalised", per_step)
        ]
        moments = (
            common.floats(self._batch, self._sizes.tiles, 5) if "normalised" in kinds else None
        )
        sharers = common.sharers_for(self._batch, self._sizes.tiles, _TILE_INSTRUCTIONS)
        for due in common.schedule(phases, sharers):
            function(
                self._batch * sharers,
                **arguments,
                moments=moments,
                sizes=self._sizes,
                phases=due,
                num_warps=8,
                num_stages=1,
            )


def _lift(*tensors: Tensor | None) -> Lift:
    return Lift(*map(rows_of, tensors))


def saved_buffers(args: Arguments) -> list[Buffer]:
    """A', in float32 whatever the result's dtype."""
    batch, length, channels = args.x.shape
    return [((batch, length if args.merges else length // 2, channels), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    level = _Level(args)
    a, b = level.halves(outputs, interleaved=args.merges)
    middle = saved[0] if saved else level.new_half()
    steps = dict(first=level.step(0, level.b), second=level.step(1, middle))
    lifts = _lift(level.a, a, middle), _lift(level.b, b, None)
    level.run(passes.forward, [own.kind for own in level.filters], 2, **steps, lifts=lifts)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    level = _Level(args)
    new_a, new_b = level.halves(incoming, interleaved=args.merges)
    grad_a, grad_b = level.halves(grads, interleaved=not args.merges)
    middle, wanted = level.new_half(), level.in_order(grads)
    steps = dict(first=level.step(1, saved[0]), second=level.step(0, level.b))
    lifts = _lift(new_a, grad_a, middle), _lift(new_b, grad_b, None)
    second, second_sums = level.gradients(1, new_b, wanted[1])
    first, first_sums = level.gradients(0, middle, wanted[0])
    kinds = [own.kind for own in reversed(level.filters)]
    level.run(passes.backward, kinds, 3, **steps, lifts=lifts, gradients=(second, first))
    add_up(first_sums + second_sums, many_terms=True)
