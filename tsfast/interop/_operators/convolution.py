"""A convolution over time as a product for each tap, with all samples' steps as its rows.

The rows of one sample run on into the next. Those results are dropped, and get no gradient.
"""

from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from tsfast.interop._operators.common import are_plain, copy, differentiable, empty, is_worth
from tsfast.interop._operators.products import product


class _Geometry(NamedTuple):
    before: int  # The padding.
    after: int
    dilation: int
    taps: int

    @property
    def reach(self) -> int:
        return self.dilation * (self.taps - 1)

    def windows(self, rows: Tensor) -> Tensor:
        """`[1, tap, row, channel]`."""
        return rows.unfold(0, len(rows) - self.reach, self.dilation).mT[None]


def _rows(x: Tensor, before: int, after: int, lead: int = 0) -> Tensor:
    """The padded steps of `[batch, channels, time]`, after `lead` rows of zeros."""
    batch, channels, length = x.shape
    if not (before or after or lead) and x.mT.is_contiguous():
        return x.mT.view(-1, channels)
    rows = empty(lead + batch * (before + length + after), channels)
    steps = rows[lead:].view(batch, -1, channels)
    if before or after or lead:
        for padding in (rows[:lead], steps[:, :before], steps[:, before + length :]):
            padding.zero_()
    copy(steps[:, before : before + length], x.mT)
    return rows


def _forward(own: _Geometry, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    rows, (batch, _, length), maps = _rows(x, own.before, own.after), x.shape, len(weight)
    y, steps = empty(len(rows), maps), length + own.before + own.after - own.reach
    product(own.windows(rows), _by_tap(weight).mT, bias, y[None, None, : len(y) - own.reach])
    return copy(empty(batch, maps, steps), y.view(batch, -1, maps)[:, :steps].mT)


def _by_tap(weight: Tensor) -> Tensor:
    """`[1, tap, map, channel]`."""
    return weight.permute(2, 0, 1).contiguous()[None]


def _backward(g: Tensor, needs: Any, own: _Geometry, x: Tensor, weight: Tensor, _: Any) -> Any:
    (batch, channels, length), grads = x.shape, _rows(g, 0, own.reach, own.reach)
    grad_x = grad_weight = None
    if needs[0]:
        flipped = _by_tap(weight.flip(2) if own.taps > 1 else weight)
        padded = product(own.windows(grads), flipped, None, empty(1, 1, len(grads) - own.reach, channels))
        grad_x = padded.view(batch, -1, channels)[:, own.before : own.before + length].mT
        if x.stride(1) != 1:
            grad_x = copy(empty(*x.shape), grad_x)
    if needs[1]:
        windows = own.windows(_rows(x, own.before, own.after))
        used = grads[own.reach : len(grads) - own.reach].T.expand(1, own.taps, -1, -1)
        grad_weight = product(used, windows)[0].permute(1, 2, 0).contiguous()
    return grad_x, grad_weight, grads.sum(0) if needs[2] else None


def _plain(own: _Geometry, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return F.conv1d(F.pad(x, own[:2]), weight, bias, dilation=own.dilation)


_convolve = differentiable("Convolution", _forward, _backward, _plain)


def _one(size: Any) -> Any:
    return size[0] if isinstance(size, tuple | list) and len(size) == 1 else size


def conv1d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    if not are_plain(input, weight, bias) or input.dim() != 3 or weight.dim() != 3:
        return None
    (maps, channels, taps), length = weight.shape, input.shape[2]
    padding, dilation = 0 if padding == "valid" else _one(padding), _one(dilation)
    if (_one(stride), groups, input.shape[1]) != (1, 1, channels) or type(dilation) is not int:
        return None
    if not is_worth(input.numel() * maps * taps, 2**21) or not is_worth(min(maps, channels), 16):
        return None
    reach = dilation * (taps - 1)
    sides = (reach // 2, reach - reach // 2) if padding == "same" else (padding, padding)
    if type(sides[0]) is not int or sides[0] < 0 or dilation < 1:
        return None
    if bias is not None and (bias.shape != (maps,) or not bias.is_contiguous()):
        return None
    if not is_worth(length + sum(sides) - reach, 2 * reach + 1):  # Few results are dropped.
        return None
    return _convolve(_Geometry(*sides, dilation, taps), input, weight, bias)
