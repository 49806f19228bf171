"""cholesky_sample and covariance_sample, by the paths of tsfast/ops/cholesky_sample.py.

Each path takes the views of mean, factor, noise and diag, where vectors have a middle axis of 1.
"""

from typing import Any

from tsfast.kernels._common import or_zeros, view
from tsfast.kernels.cholesky_sample import dense, low_rank, rank_one

_PATHS = (dense, rank_one, low_rank, dense)


def _views(tensors: Any) -> list[Any]:
    return [view(t[:, None] if t is not None and t.dim() == 2 else t) for t in tensors]


def forward(inputs: Any, outputs: Any, saved: Any, options: Any) -> None:
    path, constant = _PATHS[int(options[0])], float(options[1])
    path.forward(inputs, (*_views(inputs), constant), _views(outputs), saved)


def backward(inputs: Any, incoming: Any, saved: Any, grads: Any, options: Any) -> None:
    path, constant = _PATHS[int(options[0])], float(options[1])
    grad_y, extra = view(or_zeros(incoming[0], inputs[2])), [True] * (len(incoming) - 1)
    path.backward(inputs, (*_views(inputs), constant), grad_y, _views(grads), saved, *extra)
