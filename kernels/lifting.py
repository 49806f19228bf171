"""lifting_split and lifting_merge. Both are two steps on two halves, A and B:

    A' = A ± F1(B)        B' = B ± F2(A')

A tile's row holds as many whole time steps as fit its lanes, so any channel count is coalesced and
one tile shape serves all. A normalised filter needs its sample's moments, which takes one more
launch. The backward pass computes each filter again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import Buffer, gelu, kernel, load, store, tanh, view

from tsfast.declarations.lifting import Arguments, Filter, Kind, Outputs

_IDENTITY, _TANH, _GELU, _NORMALISED, _TWO_LAYER = (tl.constexpr(kind) for kind in range(5))
_ROWS, _LANES = tl.constexpr(16), tl.constexpr(64)
_WARPS = 8


@triton.jit
def _tile(sizes: tl.tuple) -> tuple[tl.tensor, ...]:
    """This program's sample, steps and channels, which of them exist, and its lanes."""
    length, channels, fold, lane_tiles, tiles = (
        ~sizes[0],
        ~sizes[1],
        ~sizes[2],
        ~sizes[3],
        ~sizes[4],
    )
    sample, tile = tl.program_id(0) // tiles, tl.program_id(0) % tiles
    lane = (tile % lane_tiles * _LANES + tl.arange(0, _LANES))[None, :]
    t = (tile // lane_tiles * _ROWS + tl.arange(0, _ROWS))[:, None] * fold + lane // channels
    return sample, t, lane % channels, (t < length) & (lane < fold * channels), lane


@triton.jit
def _reflected(position: tl.tensor, length: tl.tensor) -> tl.tensor:
    period = tl.maximum(2 * (length - 1), 1)
    phase = tl.abs(position) % period
    return tl.minimum(phase, period - phase)


@triton.jit
def _filtered(
    source: tl.tuple, spec: tl.tuple, taps: tl.tensor, sizes: tl.tuple, KIND: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """The filter's value before any norm; its slopes in the two maps; and those maps after tanh."""
    sample, t, c, inside, _ = _tile(sizes)
    row = 2 * c if KIND == _TWO_LAYER else c
    first = tl.zeros([_ROWS, _LANES], tl.float32)
    second = first
    for tap in range(taps):
        v = load(source, sample, _reflected(t + tap - taps // 2, ~sizes[0]), c, inside)
        first += v * tl.load(spec[0] + row * taps + tap)
        if KIND == _TWO_LAYER:
            second += v * tl.load(spec[0] + (row + 1) * taps + tap)
    if spec[1] is not None:
        first += tl.load(spec[1] + row)
        if KIND == _TWO_LAYER:
            second += tl.load(spec[1] + row + 1)
    value, slope = first, tl.full([_ROWS, _LANES], 1.0, tl.float32)
    if KIND == _TANH:
        value = tanh(first)
        slope = 1 - value * value
    elif KIND == _TWO_LAYER:
        first, second = tanh(first), tanh(second)
        value = first * tl.load(spec[2] + row) + second * tl.load(spec[2] + row + 1)
        value = tanh(value + tl.load(spec[3] + c))
        slope = 1 - value * value
    elif KIND != _IDENTITY:
        value, slope = gelu(first)
    return value, slope, first, second


@kernel
def _tile_moments(
    source: tl.tuple,
    spec: tl.tuple,
    taps: tl.tensor,
    grad: tl.tuple,
    moments: tl.tensor,
    sizes: tl.tuple,
) -> None:
    """Count, mean and squared deviations. Backward, also sum(g) and sum(g * deviation)."""
    sample, t, c, inside, _ = _tile(sizes)
    value = tl.where(inside, _filtered(source, spec, taps, sizes, _NORMALISED)[0], 0.0)
    count, own = tl.sum(inside.to(tl.float32)), moments + 5 * tl.program_id(0).to(tl.int64)
    mean = tl.sum(value) / count
    deviation = tl.where(inside, value - mean, 0.0)
    tl.store(own, count)
    tl.store(own + 1, mean)
    tl.store(own + 2, tl.sum(deviation * deviation))
    if grad is not None:
        g = load(grad, sample, t, c, inside) * tl.load(
            spec[2] + c * ~sizes[0] + t, inside, other=0.0
        )
        tl.store(own + 3, tl.sum(g))
        tl.store(own + 4, tl.sum(g * deviation))


@triton.jit
def _moments(moments: tl.tensor, sizes: tl.tuple, BACKWARD: tl.constexpr) -> tuple[tl.tensor, ...]:
    """The sample's mean and 1 / std. Backward, also the means of g and of g times the deviation."""
    tiles, total = ~sizes[4], ~sizes[0] * ~sizes[1]
    own = moments + 5 * (tl.program_id(0) // tiles * tiles).to(tl.int64)
    zeros = tl.zeros([_LANES], tl.float32)
    sums, squares, grads, products = zeros, zeros, zeros, zeros
    for first in range(0, tiles, _LANES):
        i = first + tl.arange(0, _LANES)
        sums += tl.load(own + 5 * i, i < tiles, other=0.0) * tl.load(
            own + 5 * i + 1, i < tiles, other=0.0
        )
    mean = tl.sum(sums) / total
    for first in range(0, tiles, _LANES):
        i = first + tl.arange(0, _LANES)
        shift = tl.load(own + 5 * i + 1, i < tiles, other=0.0) - mean
        squares += tl.load(own + 5 * i, i < tiles, other=0.0) * shift * shift
        squares += tl.load(own + 5 * i + 2, i < tiles, other=0.0)
        if BACKWARD:
            g = tl.load(own + 5 * i + 3, i < tiles, other=0.0)
            grads += g
            products += tl.load(own + 5 * i + 4, i < tiles, other=0.0) + g * shift
    scale = 1 / tl.sqrt(tl.sum(squares) / total + 1e-5)
    return mean, scale, tl.sum(grads) / total, tl.sum(products) / total


@kernel
def _lift(
    source: tl.tuple,
    spec: tl.tuple,
    taps: tl.tensor,
    base: tl.tuple,
    result: tl.tuple,
    copy: tl.tuple,
    moments: tl.tensor,
    sign: tl.tensor,
    sizes: tl.tuple,
    KIND: tl.constexpr,
) -> None:
    sample, t, c, inside, _ = _tile(sizes)
    value = _filtered(source, spec, taps, sizes, KIND)[0]
    if KIND == _NORMALISED:
        mean, scale, _mean_grad, _along = _moments(moments, sizes, False)
        at = c * ~sizes[0] + t
        value = (value - mean) * scale * tl.load(spec[2] + at, inside) + tl.load(
            spec[3] + at, inside
        )
    value = load(base, sample, t, c, inside) + sign * value
    store(result, sample, t, c, value, inside)
    store(copy, sample, t, c, value, inside)


@kernel
def _filter_backward(
    source: tl.tuple,
    spec: tl.tuple,
    taps: tl.tensor,
    grad: tl.tuple,
    grad_first: tl.tuple,
    grad_second: tl.tuple,
    partials: tl.tuple,
    moments: tl.tensor,
    sign: tl.tensor,
    sizes: tl.tuple,
    KIND: tl.constexpr,
) -> None:
    """The gradients of the convolution's maps, and each lane's share of the parameters'.

    A normalised filter has one map, and puts each sample's share for its norm's weight in the
    other. The slots of `partials` are the taps and the bias of each map, then the second layer's
    three.
    """
    sample, t, c, inside, lane = _tile(sizes)
    value, slope, first, second = _filtered(source, spec, taps, sizes, KIND)
    g = sign * load(grad, sample, t, c, inside)
    if KIND == _NORMALISED:
        mean, scale, mean_grad, along = _moments(moments, sizes, True)
        value = (value - mean) * scale
        store(grad_second, sample, t, c, g * value, inside)
        g *= tl.load(spec[2] + c * ~sizes[0] + t, inside, other=0.0)
        g = (g - sign * (mean_grad + value * along * scale)) * scale
    g = tl.where(inside, g * slope, 0.0)
    row, used = tl.program_id(0) // ~sizes[3], lane < ~sizes[1] * ~sizes[2]
    if KIND == _TWO_LAYER:
        store(partials, row, 2 * taps + 2, lane, tl.sum(g * first, 0, keep_dims=True), used)
        store(partials, row, 2 * taps + 3, lane, tl.sum(g * second, 0, keep_dims=True), used)
        store(partials, row, 2 * taps + 4, lane, tl.sum(g, 0, keep_dims=True), used)
        second = g * tl.load(spec[2] + 2 * c + 1) * (1 - second * second)
        g *= tl.load(spec[2] + 2 * c) * (1 - first * first)
        store(grad_second, sample, t, c, second, inside)
    store(grad_first, sample, t, c, g, inside)
    if partials is not None:
        for tap in range(taps + 1):
            v = load(source, sample, _reflected(t + tap - taps // 2, ~sizes[0]), c, inside)
            v = tl.where(tap < taps, v, 1.0)
            store(partials, row, tap, lane, tl.sum(g * v, 0, keep_dims=True), used)
            if KIND == _TWO_LAYER:
                store(
                    partials, row, taps + 1 + tap, lane, tl.sum(second * v, 0, keep_dims=True), used
                )


@kernel
def _source_backward(
    grad_first: tl.tuple,
    grad_second: tl.tuple,
    weight: tl.tensor,
    taps: tl.tensor,
    base: tl.tuple,
    result: tl.tuple,
    copy: tl.tuple,
    sizes: tl.tuple,
) -> None:
    """The transposed convolution, summed over every padded position that reflects onto a step."""
    sample, t, c, inside, _ = _tile(sizes)
    length, left = ~sizes[0], taps // 2
    span = tl.maximum(length - 1, 1)
    row = c if grad_second is None else 2 * c
    total = load(base, sample, t, c, inside)
    # Stretch k of the padded axis covers [k span, (k + 1) span), and runs backwards if k is odd.
    for k in range(-((left + span - 1) // span), left // span + 2):
        backwards = ((k & 1) == 1) & (length > 1)
        position = k * span + tl.where(backwards, span - t, t)
        here = (
            inside & (position < (k + 1) * span) & (position >= -left) & (position < length + left)
        )
        if tl.max(here.to(tl.int32)) > 0:
            for tap in range(taps):
                at = position + left - tap
                reached = here & (at >= 0) & (at < length)
                total += load(grad_first, sample, at, c, reached) * tl.load(
                    weight + row * taps + tap
                )
                if grad_second is not None:
                    total += load(grad_second, sample, at, c, reached) * tl.load(
                        weight + (row + 1) * taps + tap
                    )
    store(result, sample, t, c, total, inside)
    store(copy, sample, t, c, total, inside)


class _Step(NamedTuple):
    predicts: bool
    tensors: tuple[Any, ...]
    kind: int
    sign: float


def _tensors_of(spec: Filter) -> tuple[Any, ...]:
    return spec.weight, spec.bias, spec.second_weight, spec.second_bias


def _step(spec: Filter, predicts: bool, sign: float) -> _Step:
    return _Step(predicts, _tensors_of(spec), get_args(Kind).index(spec.kind), sign)


class _Level:
    def __init__(self, args: Arguments) -> None:
        direction = -1.0 if args.merges else 1.0
        predict, update = (
            _step(args.predict, True, -direction),
            _step(args.update, False, direction),
        )
        self._even_first = args.update_first != args.merges
        self.first, self.second = (update, predict) if self._even_first else (predict, update)
        self.a, self.b = self.halves(args, interleaved=not args.merges)
        batch, length, channels = self.a.shape
        self._fold = max(_LANES.value // channels, 1)
        lane_tiles = triton.cdiv(self._fold * channels, _LANES.value)
        self._rows = batch * triton.cdiv(length, self._fold * _ROWS.value)
        self._programs = self._rows * lane_tiles
        sizes = (length, channels, self._fold, lane_tiles, self._programs // batch)
        self._sizes = tuple(~size for size in sizes)

    def halves(self, tensors: Arguments | Outputs, interleaved: bool) -> tuple[Any, Any]:
        """A and B, of a whole series or of an approximation and a detail."""
        even, odd = tensors.x, tensors.detail
        if interleaved and even is not None:
            even, odd = even[:, 0::2], even[:, 1::2]
        return (even, odd) if self._even_first else (odd, even)

    def new_half(self) -> Tensor:
        return common.floats(self.a, *self.a.shape)

    def _launch(self, function: Any, *arguments: Any, **constants: Any) -> None:
        common.launch(
            function, self._programs, *arguments, self._sizes, num_warps=_WARPS, **constants
        )

    def _filter(
        self, step: _Step, source: Tensor, grad: Tensor | None
    ) -> tuple[tuple[Any, ...], Any]:
        """The arguments that describe a filter on its source, and its moments if it has a norm."""
        spec = step.tensors
        arguments, moments = (view(source), spec, spec[0].shape[2]), None
        if step.kind == _NORMALISED.value:
            moments = common.floats(source, self._programs, 5)
            self._launch(_tile_moments, *arguments, view(grad), moments)
        return arguments, moments

    def lift(self, step: _Step, source: Tensor, base: Tensor, result: Tensor, copy: Any) -> None:
        arguments, moments = self._filter(step, source, None)
        self._launch(
            _lift, *arguments, *map(view, (base, result, copy)), moments, step.sign, KIND=step.kind
        )

    def lift_backward(
        self,
        step: _Step,
        source: Tensor,
        grad: Tensor,
        base: Tensor,
        results: tuple[Any, Any],
        grads: Arguments,
    ) -> None:
        """`results` get `base` plus the gradient that reaches the source from `grad`."""
        arguments, moments = self._filter(step, source, grad)
        weight, taps, channels = arguments[1][0], arguments[2], self.a.shape[2]
        maps, own = (
            2 if step.kind == _TWO_LAYER.value else 1,
            _tensors_of(grads.predict if step.predicts else grads.update),
        )
        first, second = self.new_half(), self.new_half() if step.kind >= _NORMALISED.value else None
        partials = None
        if any(tensor is not None for tensor in own):
            slots = maps * (taps + 1) + 3 * (maps - 1)
            partials = common.floats(source, self._rows, slots, self._fold * channels)
        views = map(view, (grad, first, second, partials))
        self._launch(_filter_backward, *arguments, *views, moments, step.sign, KIND=step.kind)
        if any(result is not None for result in results):
            both = view(first), view(second if maps == 2 else None)
            self._launch(_source_backward, *both, weight, taps, view(base), *map(view, results))
        if partials is None:
            return
        lanes = partials.unflatten(2, (self._fold, channels)).permute(0, 2, 3, 1)
        convolution = lanes[..., : maps * (taps + 1)].unflatten(3, (maps, taps + 1))
        shares = [
            convolution[..., :taps],
            convolution[..., taps],
            lanes[..., -3:-1],
            lanes[..., -1],
        ]
        if step.kind == _NORMALISED.value and second is not None:
            shares[2:] = second.mT[None], (step.sign * grad.float()).mT[None]
        for target, share in zip(own, shares, strict=True):
            if target is not None:
                torch.sum(share, (0, 1), out=target.view(share.shape[2:]))


def saved_buffers(args: Arguments) -> list[Buffer]:
    """The result of the first step."""
    batch, length, channels = args.x.shape
    return [((batch, length if args.merges else length // 2, channels), torch.float32)]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    level = _Level(args)
    a, b = level.halves(outputs, interleaved=args.merges)
    middle = saved[0] if saved else level.new_half()  # A' in float32, whatever the result's dtype.
    level.lift(level.first, level.b, level.a, a, middle)
    level.lift(level.second, middle, level.b, b, None)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    level, merges = _Level(args), args.merges
    new_a, new_b = (common.or_zeros(grad, level.a) for grad in level.halves(incoming, merges))
    grad_a, grad_b = level.halves(grads, interleaved=not merges)
    middle = level.new_half()
    level.lift_backward(level.second, saved[0], new_b, new_a, (grad_a, middle), grads)
    level.lift_backward(level.first, level.b, middle, new_b, (grad_b, None), grads)
