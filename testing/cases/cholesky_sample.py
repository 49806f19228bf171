from collections.abc import Callable
from functools import partial

import torch
from hypothesis import strategies as st
from torch import Tensor

from cases._base import Call, Case, Op, drawn, upto

__all__ = ["cholesky_sample", "covariance_sample"]


def cholesky_sample(batch, size, rank, draws, diag=None):
    tensors = [
        torch.randn(batch, size),
        torch.randn(batch, size, rank) / rank**0.5,
        torch.randn(batch, draws, size),
    ]
    if diag is not None:
        return Call(lambda module, *args: module.cholesky_sample(*args, diag=diag), tensors, 3)

    def function(module, mean, factor, noise, diag):
        return module.cholesky_sample(mean, factor, noise, diag=diag)

    return Call(function, [*tensors, torch.rand(batch, size) + 0.5], 4)


def covariance_sample(batch, size, draws):
    root = torch.randn(batch, size, size) / size**0.5
    covariance = root @ root.mT + torch.eye(size)
    tensors = [torch.randn(batch, size), covariance, torch.randn(batch, draws, size)]
    return Call(lambda module, *args: module.covariance_sample(*args, check=False), tensors, 3)


def _dense_cholesky(tensors: list[Tensor]) -> tuple[Callable[[], Tensor], list[Tensor]]:
    mean, factor, noise = tensors
    identity = torch.eye(mean.shape[-1], device=mean.device)

    def sample() -> Tensor:
        return mean[:, None] + noise @ torch.linalg.cholesky(factor @ factor.mT + identity).mT

    return sample, tensors


def _cholesky(batch: int, size: int, rank: int, draws: int = 5) -> Case:
    build = partial(cholesky_sample, batch, size, rank, draws, diag=1.0)
    case = Case("cholesky_sample", f"{batch}x{size}x{rank}", build)
    case.floats_moved = batch * size * (3 * rank + 5 * draws + 2)
    case.flops = batch * size**2 * (3 * rank + size + 3 * draws) if rank == size else 0
    case.baselines = {"dense": _dense_cholesky} if size <= 1000 else {}
    return case


def _covariance(batch: int, size: int, draws: int = 5) -> Case:
    def plain(tensors: list[Tensor]) -> tuple[Callable[[], Tensor], list[Tensor]]:
        mean, covariance, noise = tensors
        return lambda: mean[:, None] + noise @ torch.linalg.cholesky(covariance).mT, tensors

    build = partial(covariance_sample, batch, size, draws)
    moved, baselines = batch * size * (3 * size + 5 * draws + 2), {"dense": plain}
    return Case(
        "covariance_sample", f"{batch}x{size}", build, floats_moved=moved, baselines=baselines
    )


Op(
    cholesky_sample,
    [
        dict(size=7, rank=5, draws=3),
        dict(size=1, rank=3, draws=1, diag=0.5),
        dict(size=37, rank=1, draws=2),
        dict(size=1, rank=1, draws=2, diag=2.0),
        dict(size=66, rank=2, draws=2),
        dict(size=4, rank=40, draws=19, diag=1.0),
    ],
    [
        (70, dict(size=32, rank=32, draws=5, diag=1.0)),
        (3, dict(size=64, rank=64, draws=40)),
        (32, dict(size=3000, rank=1, draws=5)),
        (19, dict(size=200, rank=9, draws=19, diag=1.0)),
    ],
    drawn(
        size=upto(40),
        rank=upto(3) | upto(20),
        draws=upto(20),
        diag=st.sampled_from([None, 0.7]),
    ),
    timed=[
        _cholesky(224, 16, 16),
        _cholesky(4096, 8, 8),
        _cholesky(4096, 16, 16),
        _cholesky(1024, 32, 32),
        _cholesky(32, 100, 1),
        _cholesky(32, 350, 1),
        _cholesky(32, 800, 1),
        _cholesky(32, 100_000, 1),
        _cholesky(32, 350, 4),
    ],
    scaled=lambda b, t, c: cholesky_sample(b, t, 1, c),
    swept={
        "cholesky_sample": lambda b, t, c: cholesky_sample(
            b, min(t, 200 if b < 100 else 20), min(c, 64), 5
        ),
    },
)


Op(
    covariance_sample,
    [dict(size=7, draws=3), dict(size=1, draws=1), dict(size=17, draws=18)],
    [(70, dict(size=32, draws=5)), (3, dict(size=64, draws=2))],
    drawn(size=upto(20), draws=upto(20)),
    timed=[
        _covariance(4096, 16),
    ],
    swept={
        "covariance_sample": lambda b, t, c: covariance_sample(b, min(c, 64), 5),
    },
)
