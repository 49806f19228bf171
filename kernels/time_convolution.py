"""time_convolution: a `Linear` with a weight for each tap."""

from collections.abc import Sequence

from torch import Tensor
from tsfast.kernels._linear import Epilogue, Linear, Operand
from tsfast.kernels._sums import add_up

from tsfast.declarations.time_convolution import Arguments, Outputs


def _layer(args: Arguments) -> Linear:
    first = -(args.dilation * (args.weight.shape[2] - 1) // 2)
    return Linear(args.weight.permute(2, 0, 1), taps=(first, args.dilation))


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _layer(args).forward(Operand(args.x), Epilogue(outputs.y, args.bias))


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    weight = None if grads.weight is None else grads.weight.permute(2, 0, 1)
    operands = Operand(args.x), Operand(incoming.y)
    add_up(_layer(args).backward(*operands, Epilogue(grads.x), weight, grads.bias), many_terms=True)
