"""cholesky_sample and covariance_sample, by the paths of tsfast/ops/cholesky_sample.py.

Each path takes the views of mean, factor, noise and diag, where vectors have a middle axis of 1.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from tsfast.kernels._common import Buffer, or_zeros, view
from tsfast.kernels.cholesky_sample import dense, low_rank, rank_one

from tsfast.declarations.cholesky_sample import Arguments, Outputs

_PATHS = {"dense": dense, "rank one": rank_one, "low rank": low_rank, "covariance": dense}


def _views(*tensors: Tensor | None) -> tuple[Any, ...]:
    return tuple(view(t[:, None] if t is not None and t.dim() == 2 else t) for t in tensors)


def _input_views(args: Arguments) -> tuple[Any, ...]:
    return _views(args.mean, args.factor, args.noise, args.diag)


def saved_buffers(args: Arguments) -> list[Buffer]:
    return _PATHS[args.path].saved_buffers(args)


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    problem = (*_input_views(args), args.constant_diag)
    _PATHS[args.path].forward(args, problem, _views(outputs.draws, outputs.report), saved)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    problem = (*_input_views(args), args.constant_diag)
    grad_y = view(or_zeros(incoming.draws, args.noise))
    _PATHS[args.path].backward(args, problem, grad_y, _input_views(grads), saved)
