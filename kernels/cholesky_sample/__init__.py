"""cholesky_sample and covariance_sample, by the paths of tsfast/ops/cholesky_sample.py."""

from collections.abc import Sequence

from torch import Tensor
from tsfast.kernels._common import Buffer
from tsfast.kernels.cholesky_sample import dense, low_rank, rank_one

from tsfast.declarations.cholesky_sample import Arguments, Outputs

_PATHS = {"dense": dense, "rank one": rank_one, "low rank": low_rank, "covariance": dense}


def saved_buffers(args: Arguments) -> list[Buffer]:
    return _PATHS[args.path].saved_buffers(args)


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _PATHS[args.path].forward(args, outputs, saved)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    _PATHS[args.path].backward(args, incoming.draws, saved, grads)
