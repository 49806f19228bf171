"""Gaussian draws through a Cholesky factor, in plain PyTorch."""

import warnings

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast._runtime.tracing import is_exporting_to_onnx, may_read_back
from tsfast.reference._precision import accumulates_in_float32

__all__ = ["cholesky_sample", "covariance_sample"]

# Multiples of a covariance's mean absolute diagonal, tried in turn until it factorises.
JITTERS = (1e-6, 1e-5, 1e-4, 1e-3)


class JitterWarning(UserWarning):
    """A covariance was not positive definite until jitter was added to its diagonal."""


def _cholesky(covariance: Tensor) -> Tensor:
    """The lower factor, or NaN for a matrix that has none."""
    if is_exporting_to_onnx():  # ONNX has no Cholesky, so eliminate column by column.
        rows, columns = torch.arange(covariance.shape[-1], device=covariance.device), []
        for j in range(covariance.shape[-1]):
            column = covariance[..., j] * (rows >= j) / covariance[..., j : j + 1, j].sqrt()
            covariance = covariance - column[..., None] * column[..., None, :]
            columns.append(column)
        return torch.stack(columns, dim=-1)
    lower, info = torch.linalg.cholesky_ex(covariance)
    # OpenBLAS does not count a pivot that is not finite as a failure.
    failed = (info > 0) | ~lower.diagonal(0, -2, -1).isfinite().all(-1)
    return lower + torch.where(failed, torch.nan, 0.0)[..., None, None]


def _sums_before(v: Tensor) -> Tensor:
    return F.pad(v[..., :-1].cumsum(-1), (1, 0))


@accumulates_in_float32
def cholesky_sample(
    mean: Tensor, factor: Tensor, noise: Tensor, *, diag: float | Tensor = 1.0
) -> Tensor:
    """See `tsfast.ops.cholesky_sample`."""
    size, rank = factor.shape[-2:]
    if not isinstance(diag, Tensor):
        diag = factor.new_full((size,), diag)
    diag = diag.expand(*diag.shape[:-1], size)
    if rank > 1:
        lower = _cholesky(factor @ factor.mT + torch.diag_embed(diag))
        return mean[..., None, :] + noise @ lower.mT
    # For rank 1, L has `diagonal` on its diagonal and u_i * gain_j below it.
    u, diag = factor.mT, diag[..., None, :]
    remaining = 1 / (1 + _sums_before(u.square() / diag))
    diagonal = torch.sqrt(diag + u.square() * remaining)
    gain = u * remaining / diagonal
    return mean[..., None, :] + diagonal * noise + u * _sums_before(gain * noise)


def _failed_pivot(covariance: Tensor, eps: float) -> Tensor:
    """Counting from 1, the first pivot that is lost in the rounding of its entry; 0 if none is."""
    lower, info = torch.linalg.cholesky_ex(covariance)
    size = covariance.shape[-1]
    index = torch.arange(1, size + 1, device=covariance.device)
    pivots, entries = lower.diagonal(0, -2, -1).square(), covariance.diagonal(0, -2, -1)
    failed = ~(pivots > eps * entries) | (index == info[..., None])
    return index.where(failed, size + 1).amin(-1) % (size + 1)


def report_failures(jitter: Tensor, failed_pivot: Tensor) -> None:
    if not may_read_back(jitter) or not jitter.any():
        return
    if failed_pivot.any():
        index = failed_pivot.nonzero()[0].tolist()
        raise ValueError(
            f"covariance{index or ''} is not positive definite, even with jitter of "
            f"{jitter[tuple(index)].item():.3g}: pivot {int(failed_pivot[tuple(index)]) - 1} fails"
        )
    warnings.warn(
        "tsfast: added jitter to the diagonal of a covariance that was not positive definite: "
        f"covariance{jitter.nonzero()[0].tolist() or ''}, "
        f"the first of {int(jitter.count_nonzero())}",
        JitterWarning,
        stacklevel=3,
    )


def _widest(x: Tensor) -> Tensor:
    """In float64, on a device that has it. Apple's does not."""
    try:
        return x.double()
    except (TypeError, RuntimeError):
        return x


def _with_jitter(covariance: Tensor, jitter: Tensor) -> Tensor:
    """Its symmetric part."""
    identity = torch.eye(covariance.shape[-1], dtype=jitter.dtype, device=covariance.device)
    return _widest((covariance + covariance.mT) / 2) + jitter[..., None, None] * identity


def jitter_for(covariance: Tensor, eps: float, may_stop: bool) -> tuple[Tensor, Tensor]:
    """What each matrix needs on its diagonal, and the pivot that still fails."""
    covariance = covariance.detach()
    scale = _widest(covariance.diagonal(0, -2, -1)).abs().mean(-1)
    jitter = torch.zeros_like(scale)
    failed_pivot = _failed_pivot(_with_jitter(covariance, jitter), eps)
    for level in JITTERS:
        if may_stop and may_read_back(covariance) and not failed_pivot.any():
            break
        jitter = torch.where(failed_pivot > 0, level * scale.where(scale > 0, 1.0), jitter)
        failed_pivot = _failed_pivot(_with_jitter(covariance, jitter), eps)
    return jitter, failed_pivot


def draws_with_jitter(mean: Tensor, covariance: Tensor, noise: Tensor, jitter: Tensor) -> Tensor:
    lower = _cholesky(_with_jitter(covariance, jitter))
    return mean[..., None, :] + noise @ lower.mT.to(noise.dtype)


@accumulates_in_float32
def covariance_sample(
    mean: Tensor, covariance: Tensor, noise: Tensor, *, check: bool = True
) -> Tensor:
    """See `tsfast.ops.covariance_sample`."""
    jitter, failed_pivot = jitter_for(covariance, torch.finfo(covariance.dtype).eps, check)
    if check:
        report_failures(jitter, failed_pivot)
    return draws_with_jitter(mean, covariance, noise, jitter)
