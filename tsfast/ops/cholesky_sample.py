"""Batched Gaussian draws through a Cholesky factor."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsfast import backends, reference
from tsfast._runtime.checks import check_float, check_number, check_positive
from tsfast._runtime.fused import FusedOp
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast._runtime.signatures import per_signature
from tsfast._runtime.tracing import is_compiling
from tsfast.declarations.cholesky_sample import Arguments, Path
from tsfast.reference.cholesky_sample import draws_with_jitter, jitter_for, report_failures

__all__ = ["cholesky_sample", "covariance_sample"]

MAX_DENSE_SIZE = 64
MAX_TRITON_RANK = 32


def choose_path(batch: int, size: int, rank: int) -> Path | None:
    """The fastest path on the CPU, or None for LAPACK. benchmarks/test_crossovers.py times each."""
    if rank == 1:
        return "rank one"
    if size <= MAX_DENSE_SIZE:
        return "low rank" if size >= 8 * rank and size > 16 else "dense"
    # The scan takes as long for one problem as for a vector of eight.
    return "low rank" if 36 * rank * rank <= min(batch, 8) * size * size else None


def _each_path(module: Any, mean: Tensor, factor: Tensor, noise: Tensor) -> Sequence[Tensor]:
    return [
        module.cholesky_sample(mean[:, :n], factor[:, :n, :rank], noise[..., :n])
        for n, rank in [(5, 4), (70, 1), (70, 2)]
    ]


class _CholeskySample(FusedOp[Arguments]):
    name = declared_in = "cholesky_sample"
    probe = Probe([(2, 70), (2, 70, 4), (2, 2, 70)], _each_path)

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [(args.noise.shape, args.mean.dtype)]

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        diag = args.constant_diag if args.diag is None else args.diag
        return [reference.cholesky_sample(*args[:3], diag=diag)]


class _CovarianceSample(_CholeskySample):
    name = "covariance_sample"
    probe = Probe(
        [(2, 4), (2, 4, 9), (2, 2, 4)],
        lambda module, mean, root, noise: [module.covariance_sample(mean, root @ root.mT, noise)],
    )

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [(args.noise.shape, args.mean.dtype), ((args.mean.shape[0], 2), torch.float32)]

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        report = jitter_for(args.factor, torch.finfo(torch.float32).eps, may_stop=False)
        draws = draws_with_jitter(*args[:3], report[0])
        return [draws, torch.stack(report, dim=-1).float()]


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
    leading, path = _check_factor(mean, factor, noise, diag)
    if isinstance(diag, Tensor):
        check_positive("diag", diag)
    outputs = None
    if path is not None:
        flat = _flattened(leading, mean, factor, noise)
        if isinstance(diag, Tensor):
            args = Arguments(*flat, _flat(diag, leading, mean.shape[-1]), path, 0)
        else:
            args = Arguments(*flat, None, path, diag)
        outputs = _FROM_FACTOR(args)
    if outputs is None:
        return reference.cholesky_sample(mean, factor, noise, diag=diag)
    return outputs[0] if len(leading) == 1 else outputs[0].view(*leading, *noise.shape[-2:])


@per_signature
def _check_factor(
    mean: Tensor, factor: Tensor, noise: Tensor, diag: float | Tensor
) -> tuple[tuple[int, ...], Path | None]:
    """The shape that the leading axes broadcast to, and the kernels' path if they have one."""
    leading = _leading_shape(mean, "factor", factor, noise)
    size, rank = factor.shape[-2:]
    if isinstance(diag, Tensor):
        check_float("diag", diag, mean)
        wanted = (*leading, size)
        if diag.shape != wanted and _broadcast(diag.shape, wanted) != wanted:
            raise ValueError(f"diag must broadcast to {list(wanted)}; got shape {list(diag.shape)}")
    else:
        check_number("diag", diag, 0, 1e38, above=True)
    too_large = size > MAX_DENSE_SIZE and rank > MAX_TRITON_RANK
    limit = f"it needs n up to {MAX_DENSE_SIZE}, or a rank up to {MAX_TRITON_RANK}"
    backend = backends.select("cholesky_sample", mean, limit if too_large else "")
    if backend == "triton":
        wide: Path = "dense" if size <= (MAX_DENSE_SIZE if rank > 8 else 16) else "low rank"
        return leading, "rank one" if rank == 1 else wide
    return leading, choose_path(math.prod(leading), size, rank) if backend == "cpu" else None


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
    leading, has_kernel = _check_covariance(mean, covariance, noise)
    outputs = None
    if has_kernel:
        flat = _flattened(leading, mean, covariance, noise)
        outputs = _FROM_COVARIANCE(Arguments(*flat, None, "covariance", 0))
    if outputs is None:
        return reference.covariance_sample(mean, covariance, noise, check=check)
    draws, report = outputs
    if check:
        report_failures(*report.detach().view(*leading, 2).unbind(-1))
    return draws.view(*leading, *noise.shape[-2:])


@per_signature
def _check_covariance(
    mean: Tensor, covariance: Tensor, noise: Tensor
) -> tuple[tuple[int, ...], bool]:
    """The shape that the leading axes broadcast to, and whether a kernel serves the call."""
    leading = _leading_shape(mean, "covariance", covariance, noise)
    size = mean.shape[-1]
    if covariance.shape[-1] != size:
        raise ValueError(f"covariance must be [..., {size}, {size}]; got {list(covariance.shape)}")
    limit = f"it needs n up to {MAX_DENSE_SIZE}" if size > MAX_DENSE_SIZE else ""
    backend = backends.select("covariance_sample", mean, limit)
    return leading, backend != "reference" and size <= MAX_DENSE_SIZE


def _broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        # PyTorch's takes symbols, but its first call imports SymPy, which takes a second.
        return tuple((torch if is_compiling() else np).broadcast_shapes(*shapes))
    except (RuntimeError, ValueError):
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


def _flattened(
    leading: tuple[int, ...], mean: Tensor, matrix: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return (
        _flat(mean, leading, mean.shape[-1]),
        _flat(matrix, leading, *matrix.shape[-2:]),
        _flat(noise, leading, *noise.shape[-2:]),
    )
