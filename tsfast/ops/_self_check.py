"""A check of each op against its reference on a tiny input, for hardware that tests never saw."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

import tsfast
from tsfast import backends
from tsfast.reference.lifting import NormalisedFilter, TwoLayerFilter

# Wide enough for TF32 products. A wrong kernel is off by about 1.
_TOLERANCE = 2e-2

_X, _HALF = (2, 12, 3), (2, 6, 3)
_FILTERS = [(3, 1, 3), (3,), (3, 6), (3, 6), (6, 1, 4), (6,), (3, 2, 1), (3,)]


def _filters(tensors: Sequence[Tensor]) -> tuple[NormalisedFilter, TwoLayerFilter]:
    return NormalisedFilter(*tensors[:4]), TwoLayerFilter(*tensors[4:])


def _trees(module: Any, *tensors: Tensor) -> list[Tensor]:
    narrow, wide = tensors[:5], [tensor / 4 for tensor in tensors[5:]]
    return [module.sci_tree(*t, dropout=0.25, training=True, seed=1) for t in (narrow, wide)]


def _draws(module: Any, mean: Tensor, factor: Tensor, noise: Tensor) -> list[Tensor]:
    problems = [(5, 4), (70, 1), (70, 2)]  # Each takes another path.
    return [
        module.cholesky_sample(mean[:, :n], factor[:, :n, :r], noise[..., :n]) for n, r in problems
    ]


def _mixes(module: Any, *tensors: Tensor) -> list[Tensor]:
    return [module.parity_spectral_mix(*tensors[:3]), module.parity_spectral_mix(*tensors[3:])]


# For each op: the shapes of its tensors, and its calls on `tsfast.ops` or `tsfast.reference`.
PROBES: dict[str, tuple[list[tuple[int, ...]], Callable[..., Sequence[Tensor]]]] = {
    "sci_tree": (
        [
            *((2, 7, 3), (3, 4, 4, 3, 3), (3, 4, 4), (3, 4, 3, 4, 2), (3, 4, 3)),
            *((2, 4, 16), (1, 4, 16, 16, 2), (1, 4, 16), (1, 4, 16, 16, 2), (1, 4, 16)),
        ],
        _trees,
    ),
    "lifting_split": ([_X, *_FILTERS], lambda m, x, *t: m.lifting_split(x, *_filters(t))),
    "lifting_merge": (
        [_HALF, _HALF, *_FILTERS],
        lambda m, a, d, *t: [m.lifting_merge(a, d, *_filters(t))],
    ),
    "decompose": ([_X], lambda m, x: m.decompose(x, 4)),
    "instance_norm": ([_X], lambda m, x: m.instance_norm(x)),
    "segment_shuffle": ([_X, (5,), (3,)], lambda m, *t: [m.segment_shuffle(*t)]),
    "cholesky_sample": ([(2, 70), (2, 70, 4), (2, 2, 70)], _draws),
    "covariance_sample": (
        [(2, 4), (2, 4, 9), (2, 2, 4)],
        lambda m, mean, root, noise: [m.covariance_sample(mean, root @ root.mT, noise)],
    ),
    "parity_spectral_mix": (
        [
            _X,
            (3, 1, 3, 3, 4, 2),
            (3, 1, 3, 4, 2),
            (2, 4, 16),
            (3, 1, 16, 16, 2, 2),
            (3, 1, 16, 2, 2),
        ],
        _mixes,
    ),
    "time_convolution": ([_X, (5, 3, 3), (5,)], lambda m, *t: [m.time_convolution(*t, dilation=2)]),
    "dropout": ([_X], lambda m, x: [m.dropout(x, 0.25, gelu=True, seed=1)]),
}


def _results(op: str, module: Any, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)

    def drawn(shape: Sequence[int]) -> Tensor:
        values = torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32)
        return (values / 2).to(device, dtype)

    shapes, call = PROBES[op]
    leaves = [drawn(shape).requires_grad_() for shape in shapes]
    outputs = call(module, *leaves)
    grads = torch.autograd.grad(outputs, leaves, [drawn(output.shape) for output in outputs])
    return [tensor.detach().cpu().double() for tensor in (*outputs, *grads)]


def problem(op: str, backend: str, device: torch.device) -> str:
    """What is wrong with an op's kernels on this device, or an empty string."""

    def compare() -> str:
        expected = _results(op, tsfast.reference, torch.device("cpu"), torch.float64)
        try:
            with backends.use_backend(backend):
                got = _results(op, tsfast.ops, device, torch.float32)
        except Exception as error:
            return f"{op} failed to compile or run ({type(error).__name__}: {error})"
        for mine, truth in zip(got, expected, strict=True):
            if not (mine - truth).norm() <= _TOLERANCE * truth.norm():
                return f"{op} does not match its reference"
        return ""

    # Another thread is outside the caller's no_grad, autocast, dispatch modes and tracing.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(compare).result()


backends.self_check = problem
