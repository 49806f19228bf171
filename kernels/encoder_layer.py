"""encoder_layer: its products, each with its dropout and its residual; attention; and two norms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tsfast.kernels import _layer_norm as layer_norm
from tsfast.kernels._attention import Attention
from tsfast.kernels._common import Buffer, floats
from tsfast.kernels._linear import Epilogue, Linear, Operand
from tsfast.kernels._math import dropout_of
from tsfast.kernels._sums import add_up

from tsfast.declarations.encoder_layer import Arguments, Outputs

# The masks of tsfast/reference/encoder_layer.py.
_AFTER_ATTENTION, _HIDDEN, _AFTER_HIDDEN, _WEIGHTS = range(4)


class _Kept(NamedTuple):
    packed: Any  # The queries, the keys and the values.
    attended: Any
    first_sum: Any  # What a norm reads.
    middle: Any
    hidden: Any
    second_sum: Any
    moments: Any = None  # These and the rest serve the backward pass alone.
    slope: Any = None
    first_mask: Any = None
    second_mask: Any = None


def saved_buffers(args: Arguments) -> list[Buffer]:
    (batch, tokens, width), hidden = args.x.shape, args.weights.widen.weight.shape[0]
    shapes: list[Any] = [
        (batch, tokens, n) for n in (3 * width, width, width, width, hidden, width)
    ]
    shapes += [(batch, int(args.heads), tokens, 2), (batch, tokens, hidden)]
    return [(shape, torch.float32) for shape in shapes + [args.x.shape] * 2 * (args.dropout > 0)]


def _dropout(args: Arguments, rate: float) -> Any:
    return dropout_of(args.seed if rate else None, rate)


def _attention(args: Arguments, packed: Tensor) -> Attention:
    query, key, value = packed.chunk(3, 2)
    options = args.heads, args.scale, args.causal, _dropout(args, args.attention_dropout)
    return Attention(query, key, value, *options, _WEIGHTS)


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    x, w, dropout = args.x, args.weights, _dropout(args, args.dropout)
    kept = _Kept(*(saved or [floats(*shape) for shape, _ in saved_buffers(args)[:6]]))

    def apply(layer: Any, x: Tensor, y: Tensor, activation: str = "identity", **rest: Any) -> None:
        Linear(layer.weight).forward(Operand(x), Epilogue(y, layer.bias, **rest), activation)

    for layer, part in zip(w.projections, kept.packed.chunk(len(w.projections), 2), strict=True):
        apply(layer, x, part)
    _attention(args, kept.packed).forward(kept.attended, kept.moments)
    drops = {"dropout": dropout, "site": _AFTER_ATTENTION, "slope": kept.first_mask}
    apply(w.output, kept.attended, kept.first_sum, shift=x, **drops)
    layer_norm.forward(kept.first_sum, w.first_norm, args.eps, kept.middle)
    drops = {"dropout": dropout, "site": _HIDDEN, "slope": kept.slope}
    apply(w.widen, kept.middle, kept.hidden, args.activation, **drops)
    drops = {"dropout": dropout, "site": _AFTER_HIDDEN, "slope": kept.second_mask}
    apply(w.narrow, kept.hidden, kept.second_sum, shift=kept.middle, **drops)
    layer_norm.forward(kept.second_sum, w.second_norm, args.eps, outputs.y)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    w, wanted, kept, sums = args.weights, grads.weights, _Kept(*saved), []
    g = _Kept(*(floats(*tensor.shape) for tensor in kept[:6]))

    def through(layer: Any, x: Tensor, grad: Operand, end: Epilogue, targets: Any) -> None:
        sums.extend(Linear(layer.weight).backward(Operand(x), grad, end, *targets))

    sums += layer_norm.backward(
        kept.second_sum, w.second_norm, args.eps, incoming.y, g.second_sum, wanted.second_norm
    )
    grad = Operand(g.second_sum, factor=kept.second_mask)
    through(w.narrow, kept.hidden, grad, Epilogue(g.hidden, factor=kept.slope), wanted.narrow)
    end = Epilogue(g.middle, shift=g.second_sum)
    through(w.widen, kept.middle, Operand(g.hidden), end, wanted.widen)
    sums += layer_norm.backward(
        kept.first_sum, w.first_norm, args.eps, g.middle, g.first_sum, wanted.first_norm
    )
    grad = Operand(g.first_sum, factor=kept.first_mask)
    through(w.output, kept.attended, grad, Epilogue(g.attended), wanted.output)
    attention = _attention(args, kept.packed)
    attention.backward(kept.attended, kept.moments, g.attended, g.packed.chunk(3, 2))
    total, count = g.first_sum, len(w.projections)
    for i, part in enumerate(g.packed.chunk(count, 2)):
        result = grads.x if grads.x is None or i == count - 1 else floats(*args.x.shape)
        end = Epilogue(result, shift=total)
        through(w.projections[i], args.x, Operand(part), end, wanted.projections[i])
        total = result
    add_up(sums, many_terms=True)
