"""mlp: a launch for each layer in each direction."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from tsfast.kernels._common import Buffer, floats
from tsfast.kernels._linear import Epilogue, Linear, Operand
from tsfast.kernels._sums import Sums, add_up

from tsfast.declarations.mlp import Arguments, Outputs


def saved_buffers(args: Arguments) -> list[Buffer]:
    """Each layer's slope, if it has an activation, and its result, if another reads that."""
    buffers: list[Buffer] = []
    for i, layer in enumerate(args.layers):
        count = (layer.activation != "identity") + (i + 1 < len(args.layers))
        buffers.append(((count, *args.x.shape[:2], layer.weight.shape[0]), torch.float32))
    return buffers


def _slope(layer: Any, kept: Tensor | None) -> Tensor | None:
    return None if kept is None or layer.activation == "identity" else kept[0]


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    x = args.x
    for i, layer in enumerate(args.layers):
        kept, y = saved[i] if saved else None, outputs.y
        if i + 1 < len(args.layers):
            y = floats(*x.shape[:2], len(layer.weight)) if kept is None else kept[-1]
        end = Epilogue(y, layer.bias, slope=_slope(layer, kept))
        Linear(layer.weight).forward(Operand(x), end, layer.activation)
        x = y


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    g = incoming.y
    sums: Sums = []
    for i, layer in reversed(list(enumerate(args.layers))):
        x = saved[i - 1][-1] if i else args.x
        grad, g = Operand(g, factor=_slope(layer, saved[i])), floats(*x.shape) if i else grads.x
        sums += Linear(layer.weight).backward(Operand(x), grad, Epilogue(g), *grads.layers[i][:2])
    add_up(sums, many_terms=True)
