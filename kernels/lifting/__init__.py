"""lifting_split and lifting_merge. Both are two steps on two halves, A and B:

A' = A ± F1(B)        B' = B ± F2(A')
"""

from collections.abc import Sequence
from typing import Any, get_args

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import Buffer, block, divisor, floats, view
from tsfast.kernels._sums import Sums, add_up, weight_and_bias
from tsfast.kernels.lifting import passes
from tsfast.kernels.lifting.filters import Step
from tsfast.kernels.lifting.passes import Shares
from tsfast.kernels.lifting.tiles import Exchange, Sizes

from tsfast.declarations.lifting import Arguments, Filter, Kind, Outputs

_MOST_STEPS, _MOST_ELEMENTS = 256, 1024  # Of a tile, unless the filters are very long.


class _Level:
    def __init__(self, args: Arguments, reaches: int) -> None:
        """Stretches overlap by so many times the two filters' reach."""
        self._even_first = args.update_first != args.merges
        self.filters = self.in_order(args)
        self.a, self.b = self.halves(args, interleaved=not args.merges)
        batch, length, channels = self.a.shape
        first, second = (own.weight.shape[2] // 2 for own in self.filters)
        overlap, lanes = reaches * (first + second), triton.next_power_of_2(channels)
        most = block(3 * overlap, _MOST_STEPS, 2**20)
        if length + 2 * max(first, second) <= most:
            overlap = max(first, second)
        steps = block(length + 2 * overlap, 32, most)
        is_normalised = any(own.kind == "normalised" for own in self.filters)
        width = min(lanes, max(_MOST_ELEMENTS // steps, 1))
        if width > 4 and not (is_normalised and width == lanes):
            width = max(width // 4, 4)  # More programs, since no norm needs them to be one.
        stretches, columns = triton.cdiv(length, steps - 2 * overlap), triton.cdiv(channels, width)
        divisors = map(divisor, (max(2 * (length - 1), 1), stretches, columns))
        self._sizes = Sizes(
            length, channels, *divisors, overlap, *map(tl.constexpr, (steps, width))
        )
        self._terms, self._programs = batch * stretches, batch * stretches * columns
        self._exchanges = is_normalised and (stretches > 1 or columns > 1 or steps == most)
        signs = self._ordered(*((1.0, -1.0) if args.merges else (-1.0, 1.0)))
        kinds = get_args(Kind)
        self._steps = [
            Step(*map(tl.constexpr, (kinds.index(own.kind), own.weight.shape[2])), *own[1:], sign)
            for own, sign in zip(self.filters, signs, strict=True)
        ]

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

    def shares(self, which: int, wanted: Filter) -> tuple[Shares, Sums]:
        """And the sums that remain to be taken."""
        kind, (maps, _, taps) = self.filters[which].kind, self.filters[which].weight.shape
        batch, length, channels = self.a.shape
        first, second = floats(self._terms, maps, taps + 1), floats(self._terms, channels, 3)
        sums = weight_and_bias(first, wanted.weight, wanted.bias)
        views = [view(first) if wanted.weight is not None or wanted.bias is not None else None]
        if kind == "two-layer":
            sums += weight_and_bias(second, wanted.second_weight, wanted.second_bias)
            views.append(view(second) if any(t is not None for t in wanted[3:]) else None)
        else:
            views.append(None)
        for target in wanted[3:]:
            own = floats(batch, channels, length)
            sums += [(target, own)] * (kind == "normalised")
            views.append(view(own.mT) if kind == "normalised" and target is not None else None)
        return Shares(*views), sums

    def run(self, function: Any, order: Sequence[Filter], **arguments: Any) -> None:
        stops = [place for place, own in enumerate(order) if own.kind == "normalised"]
        shares, size = floats(2, self._programs, 3), self._sizes.steps * self._sizes.width
        for stop in [*stops, 2] if self._exchanges else [None]:
            function(
                self._programs,
                **arguments,
                first=self._steps[0],
                second=self._steps[1],
                exchange=None if stop is None else Exchange(shares, stop),
                sizes=self._sizes,
                num_warps=block(size.value // 64, 1, 16),
                num_stages=1,
            )


def _views(*tensors: Tensor | None) -> tuple[Any, ...]:
    return tuple(map(view, tensors))


def saved_buffers(args: Arguments) -> list[Buffer]:
    """A', in float32 whatever the result's dtype, and each norm's mean and 1 / std."""
    batch, length, channels = args.x.shape
    middle = batch, length if args.merges else length // 2, channels
    return [(middle, torch.float32), ((batch, 2, 2), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    level, (middle, statistics) = _Level(args, 1), saved or (None, None)
    level.run(
        *(passes.forward, level.filters),
        halves=_views(level.a, level.b),
        results=_views(*level.halves(outputs, interleaved=args.merges)),
        middle=view(middle),
        statistics=statistics,
    )


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    level, (middle, statistics) = _Level(args, 3), saved
    first, second = map(level.shares, range(2), level.in_order(grads))
    level.run(
        *(passes.backward, level.filters[::-1]),
        sources=_views(level.b, middle),
        incoming=_views(*level.halves(incoming, interleaved=args.merges)),
        grads=_views(*level.halves(grads, interleaved=not args.merges)),
        shares=(first[0], second[0]),
        statistics=statistics,
    )
    add_up(first[1] + second[1], many_terms=True)
