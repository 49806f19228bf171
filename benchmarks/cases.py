"""The shapes that each op is timed on, its other baselines, and the work that it cannot avoid."""

import contextlib
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from tests.ops import cases as calls
from tests.ops.cases import Call

# From a call's tensors to a function of no arguments, and the tensors to differentiate it by.
Baseline = Callable[[list[Tensor]], tuple[Callable[[], Tensor], list[Tensor]]]


@dataclass
class Case:
    op: str
    label: str
    build: Callable[[], Call]
    # Forward and backward together: multiply-adds count two, and floats are read or written.
    flops: float = 0
    floats_moved: int = 0
    frozen: tuple[int, ...] = ()  # Tensors that get no gradient.
    baselines: dict[str, Baseline] = field(default_factory=dict)


def _tree(label: str, *sizes: int, dropout: float) -> Case:
    batch, length, channels, hidden, levels, groups = sizes
    channels, hidden = channels // groups, hidden // groups
    build = partial(calls.sci_tree, batch, length, channels, hidden, levels, (5, 3), groups)
    taps = sum(5 * (length // 2 + 2 * 2**level) + 3 * (length // 2) for level in range(levels))
    flops = 3 * 2 * 4 * batch * groups * channels * hidden * taps
    return Case("sci_tree", label, partial(build, dropout=dropout), flops=flops)


def _lifting(batch: int, length: int, channels: int) -> list[Case]:
    label, moved = f"{batch}x{length}x{channels}", 5 * batch * length * channels
    sizes = (batch, length // 2, channels)
    split = partial(calls.lifting_split, *sizes, ("normalised",) * 2, update_first=True)
    merge = partial(calls.lifting_merge, *sizes, ("two-layer",) * 2)
    return [
        Case("lifting_split", label, split, floats_moved=moved),
        Case("lifting_merge", label, merge, floats_moved=moved),
    ]


def _decompose(batch: int, length: int, channels: int, window: int) -> Case:
    label = f"{batch}x{length}x{channels}-window-{window}"
    build = partial(calls.decompose, batch, length, channels, window)
    return Case("decompose", label, build, floats_moved=6 * batch * length * channels)


def _instance_norm(batch: int, length: int, channels: int) -> Case:
    label, moved = f"{batch}x{length}x{channels}", 5 * batch * length * channels
    build = partial(calls.instance_norm, batch, length, channels)
    return Case("instance_norm", label, build, floats_moved=moved)


def _s3_package(
    segments: list[int], tensors: list[Tensor]
) -> tuple[Callable[[], Tensor], list[Tensor]]:
    from S3 import S3

    x, scores, stitch = tensors
    with contextlib.redirect_stdout(io.StringIO()):
        module = S3(len(segments), segments[0], segment_multiplier=2).to(x.device)
    with torch.no_grad():
        for layer, own, weights in zip(
            module.S3_layers, scores.split(segments), stitch, strict=True
        ):
            layer.shuffle_vector.copy_(own)
            layer.w_avg.weight.copy_(weights[:2].view(1, 2, 1))
            layer.w_avg.bias.copy_(weights[2:])
    return lambda: module(x), [x, *module.parameters()]


def _shuffle(batch: int, length: int, channels: int, segments: list[int]) -> list[Case]:
    label = f"{batch}x{length}x{channels}"
    build = partial(calls.segment_shuffle, batch, length, channels, segments)
    case = partial(Case, "segment_shuffle", build=build, floats_moved=5 * batch * length * channels)
    package = {"s3-timeseries": partial(_s3_package, segments)}
    return [case(f"{label}-learned", baselines=package), case(f"{label}-frozen", frozen=(1,))]


def _dense_cholesky(tensors: list[Tensor]) -> tuple[Callable[[], Tensor], list[Tensor]]:
    mean, factor, noise = tensors
    identity = torch.eye(mean.shape[-1], device=mean.device)

    def sample() -> Tensor:
        return mean[:, None] + noise @ torch.linalg.cholesky(factor @ factor.mT + identity).mT

    return sample, tensors


def _cholesky(batch: int, size: int, rank: int, draws: int = 5) -> Case:
    build = partial(calls.cholesky_sample, batch, size, rank, draws, diag=1.0)
    case = Case("cholesky_sample", f"{batch}x{size}x{rank}", build)
    case.floats_moved = batch * size * (3 * rank + 5 * draws + 2)
    case.flops = batch * size**2 * (3 * rank + size + 3 * draws) if rank == size else 0
    case.baselines = {"dense": _dense_cholesky} if size <= 1000 else {}
    return case


def _covariance(batch: int, size: int, draws: int = 5) -> Case:
    def plain(tensors: list[Tensor]) -> tuple[Callable[[], Tensor], list[Tensor]]:
        mean, covariance, noise = tensors
        return lambda: mean[:, None] + noise @ torch.linalg.cholesky(covariance).mT, tensors

    build = partial(calls.covariance_sample, batch, size, draws)
    moved, baselines = batch * size * (3 * size + 5 * draws + 2), {"dense": plain}
    return Case(
        "covariance_sample", f"{batch}x{size}", build, floats_moved=moved, baselines=baselines
    )


def _spectral(batch: int, length: int, channels: int, heads: int) -> Case:
    width, frequencies = channels // heads, length // 4 + 1
    build = partial(calls.parity_spectral_mix, batch, length, heads, width)
    flops = 3 * 8 * 3 * batch * channels * width * frequencies
    moved = 5 * batch * length * channels + 3 * 6 * channels * width * frequencies
    return Case("parity_spectral_mix", f"{batch}x{length}x{channels}", build, flops, moved)


def _convolution(batch: int, length: int, channels: int) -> Case:
    build = partial(calls.time_convolution, batch, length, channels, channels, dilation=2)
    flops = 3 * 2 * 3 * batch * length * channels**2
    return Case("time_convolution", f"{batch}x{length}x{channels}", build, flops)


def _dropout(batch: int, length: int, channels: int) -> Case:
    label, moved = f"{batch}x{length}x{channels}", 4 * batch * length * channels
    build = partial(calls.dropout, batch, length, channels, 0.1)
    return Case("dropout", label, build, floats_moved=moved)


CASES = [
    _tree("ett-48", 8, 48, 7, 28, 3, 1, dropout=0.5),
    _tree("ett-96", 16, 96, 7, 28, 3, 1, dropout=0.25),
    _tree("ett-336", 32, 336, 7, 28, 3, 1, dropout=0.5),
    _tree("ett-736", 256, 736, 7, 7, 5, 1, dropout=0.5),
    _tree("univariate", 8, 720, 1, 4, 4, 1, dropout=0.5),
    _tree("electricity", 32, 168, 321, 2568, 3, 321, dropout=0.0),
    _tree("pems08", 8, 12, 170, 170, 2, 1, dropout=0.5),
    _tree("solar", 32, 160, 137, 137, 4, 1, dropout=0.25),
    *_lifting(16, 96, 7),
    *_lifting(16, 336, 21),
    *_lifting(16, 1024, 12),
    *_lifting(16, 96, 321),
    _decompose(32, 336, 21, 25),
    _decompose(32, 336, 21, 169),
    _decompose(32, 720, 321, 25),
    _instance_norm(32, 336, 21),
    _instance_norm(32, 720, 321),
    *_shuffle(32, 96, 7, [4, 8, 16]),
    *_shuffle(32, 96, 321, [4, 8, 16]),
    *_shuffle(32, 720, 321, [24]),
    _cholesky(224, 16, 16),
    _cholesky(4096, 8, 8),
    _cholesky(4096, 16, 16),
    _cholesky(1024, 32, 32),
    _cholesky(32, 100, 1),
    _cholesky(32, 350, 1),
    _cholesky(32, 800, 1),
    _cholesky(32, 100_000, 1),
    _cholesky(32, 350, 4),
    _covariance(4096, 16),
    _spectral(32, 192, 64, 4),
    _spectral(224, 12, 32, 4),
    _spectral(32, 192, 512, 8),
    _convolution(224, 12, 32),
    _convolution(32, 192, 32),
    _convolution(8, 192, 512),
    _dropout(32, 192, 128),
]
