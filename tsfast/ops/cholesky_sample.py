"""Batched Gaussian draws through a Cholesky factor."""

import math

import torch
from torch import Tensor

from tsfast import backends, reference
from tsfast.ops._checks import check_float, check_number, check_positive
from tsfast.ops._fused import FusedOp, Options, Tensors
from tsfast.reference.cholesky_sample import report_failures

# The kernels know the first four by these numbers.
DENSE, RANK_ONE, LOW_RANK, COVARIANCE, LAPACK = range(5)
MAX_DENSE_SIZE = 64
MAX_TRITON_RANK = 32


def choose_path(batch: int, size: int, rank: int) -> int:
    """The fastest path on the CPU. benchmarks/test_crossovers.py times each rule."""
    if rank == 1:
        return RANK_ONE
    if size <= MAX_DENSE_SIZE:
        return LOW_RANK if size >= 8 * rank and size > 16 else DENSE
    # The scan takes as long for one problem as for a vector of eight.
    return LOW_RANK if 36 * rank * rank <= min(batch, 8) * size * size else LAPACK


class _CholeskySample(FusedOp):
    name = kernels = "cholesky_sample"
    inputs = ("mean", "factor", "noise", "diag")
    activations = 4

    def allocate_outputs(self, inputs: Tensors, options: Options) -> list[Tensor]:
        return [inputs[0].new_empty(inputs[2].shape)]

    def allocate_saved(self, backend: str, inputs: Tensors, options: Options) -> list[Tensor]:
        """The files of kernels/cholesky_sample say what each path keeps. The CPU keeps nothing."""
        if backend != "triton":
            return []
        (count, size, rank), draws, path = inputs[1].shape, inputs[2].shape[1], options[0]
        shapes = [(size, size)]
        if path == RANK_ONE:
            shapes = [(1, size), (draws, size)]
        elif path == LOW_RANK:
            shapes = [(size, rank + 1), (rank + draws, rank)]
        dtype = torch.float64 if path == LOW_RANK else torch.float32
        return [inputs[0].new_empty((count, *shape), dtype=dtype) for shape in shapes]


class _CovarianceSample(_CholeskySample):
    name = "covariance_sample"
    outputs = 2

    def allocate_outputs(self, inputs: Tensors, options: Options) -> list[Tensor]:
        report = inputs[0].new_zeros((inputs[0].shape[0], 2), dtype=torch.float32)
        return [*super().allocate_outputs(inputs, options), report]


_FROM_FACTOR, _FROM_COVARIANCE = _CholeskySample(), _CovarianceSample()


def cholesky_sample(
    mean: Tensor, factor: Tensor, noise: Tensor, *, diag: float | Tensor = 1.0
) -> Tensor:
    """Draw `mean + L @ noise`, where L is the lower Cholesky factor of `factor @ factor.mT + diag`.

    Rank 1 takes O(n) time and memory, and a low rank r takes O(n r²). Leading axes broadcast.

    Args:
        mean: `[..., n]`.
        factor: `[..., n, r]`.
        noise: `[..., draws, n]`, standard normal for Gaussian draws. The result has this shape.
        diag: A positive number, or a positive tensor that broadcasts to `[..., n]`.
    """
    leading = _leading_shape(mean, "factor", factor, noise)
    size, rank = factor.shape[-2:]
    if isinstance(diag, Tensor):
        check_float("diag", diag, mean)
        wanted = (*leading, size)
        if diag.shape != wanted and _broadcast(diag.shape, wanted) != wanted:
            raise ValueError(f"diag must broadcast to {list(wanted)}; got shape {list(diag.shape)}")
        check_positive("diag", diag)
    else:
        check_number("diag", diag, 0, 1e38, above=True)
    too_large = size > MAX_DENSE_SIZE and rank > MAX_TRITON_RANK
    limit = f"it needs n up to {MAX_DENSE_SIZE}, or a rank up to {MAX_TRITON_RANK}"
    backend = backends.select("cholesky_sample", mean, limit if too_large else "")
    if backend == "triton":
        path = RANK_ONE if rank == 1 else DENSE if size <= MAX_DENSE_SIZE else LOW_RANK
    else:
        path = choose_path(math.prod(leading), size, rank) if backend == "cpu" else LAPACK
    if path == LAPACK:
        return reference.cholesky_sample(mean, factor, noise, diag=diag)
    inputs = _flattened(leading, mean, factor, noise)
    if isinstance(diag, Tensor):
        draws = _FROM_FACTOR(backend, (*inputs, _flat(diag, leading, size)), (path, 0))[0]
    else:
        draws = _FROM_FACTOR(backend, (*inputs, None), (path, diag))[0]
    return draws if len(leading) == 1 else draws.view(*leading, *noise.shape[-2:])


def covariance_sample(
    mean: Tensor, covariance: Tensor, noise: Tensor, *, check: bool = True
) -> Tensor:
    """Draw `mean + L @ noise`, where L is the lower Cholesky factor of `covariance`, `[..., n, n]`.

    This replaces `MultivariateNormal(mean, covariance).rsample()`. It reads the symmetric part of
    `covariance`. A matrix that is not positive definite gets jitter on its own diagonal, from 1e-6
    up to 1e-3 of the diagonal's mean, with a warning. If that fails, a `ValueError` names the
    matrix and the pivot.

    Args:
        check: The warning and the error make a GPU wait for the host. Without `check`, and in a
            compiled or captured graph, there is neither, and a matrix that fails gives NaN.
    """
    leading = _leading_shape(mean, "covariance", covariance, noise)
    size = mean.shape[-1]
    if covariance.shape[-1] != size:
        raise ValueError(f"covariance must be [..., {size}, {size}]; got {list(covariance.shape)}")
    limit = f"it needs n up to {MAX_DENSE_SIZE}" if size > MAX_DENSE_SIZE else ""
    backend = backends.select("covariance_sample", mean, limit)
    if backend == "reference" or size > MAX_DENSE_SIZE:
        return reference.covariance_sample(mean, covariance, noise, check=check)
    inputs = (*_flattened(leading, mean, covariance, noise), None)
    draws, report = _FROM_COVARIANCE(backend, inputs, (COVARIANCE, 0))
    if check:
        report_failures(*report.detach().view(*leading, 2).unbind(-1))
    return draws.view(*leading, *noise.shape[-2:])


def _broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        return tuple(torch.broadcast_shapes(*shapes))
    except RuntimeError:
        return None


def _leading_shape(mean: Tensor, name: str, matrix: Tensor, noise: Tensor) -> tuple[int, ...]:
    """Check the three tensors, and return the shape that their leading axes broadcast to."""
    check_float("mean", mean)
    check_float(name, matrix, mean)
    check_float("noise", noise, mean)
    if mean.dim() < 1 or mean.shape[-1] < 1:
        raise ValueError(f"mean must be [..., n], with n at least 1; got shape {list(mean.shape)}")
    size = mean.shape[-1]
    if matrix.dim() < 2 or matrix.shape[-2] != size or matrix.shape[-1] < 1:
        raise ValueError(
            f"{name} must have {size} rows, as mean has entries, and at least one column; "
            f"got shape {list(matrix.shape)}"
        )
    if noise.dim() < 2 or noise.shape[-1] != size:
        raise ValueError(f"noise must be [..., draws, {size}]; got shape {list(noise.shape)}")
    shapes = (mean.shape[:-1], matrix.shape[:-2], noise.shape[:-2])
    leading = shapes[0] if shapes[0] == shapes[1] == shapes[2] else _broadcast(*shapes)
    if leading is None:
        raise ValueError(
            f"the leading axes of mean, {name} and noise must broadcast; "
            f"got {', '.join(str(list(shape)) for shape in shapes)}"
        )
    return leading


def _flat(tensor: Tensor, leading: tuple[int, ...], *trailing: int) -> Tensor:
    flat = (math.prod(leading), *trailing)
    if len(leading) == 1 and tensor.shape == flat:
        return tensor
    return tensor.expand(*leading, *trailing).reshape(flat)


def _flattened(leading: tuple[int, ...], mean: Tensor, matrix: Tensor, noise: Tensor) -> Tensors:
    return (
        _flat(mean, leading, mean.shape[-1]),
        _flat(matrix, leading, *matrix.shape[-2:]),
        _flat(noise, leading, *noise.shape[-2:]),
    )
