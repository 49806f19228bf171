"""The sizes at which PyTorch beats a kernel. Only `auto` heeds them."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from tsfast import backends
from tsfast._runtime.tracing import is_exporting


def _rows(x: Tensor) -> int:
    return x.shape[0] * x.shape[1]


# An op's rule takes its declared arguments, and a swapped kind's what its adapter passes.
_PYTORCH_IS_FASTER: dict[str, Callable[..., Any]] = {
    # The kernels transform by products, where PyTorch takes an FFT. The block also lays out its
    # mixing weights anew on each call.
    "adaptive_decompose": lambda a: a.x.shape[1] > 1024,
    "seasonal_block": lambda a: a.x.shape[1] > 1024 or a.weights.mix.weight.numel() > 2**19,
    # PyTorch's tiled attention gains more.
    "encoder_layer": lambda a: a.x.shape[1] > 1024,
    # The kernels share out rows, and there are too few.
    "mlp": lambda a: _rows(a.x) < 8 and max([layer.weight.numel() for layer in a.layers]) >= 2**20,
    "time_linear": lambda a: (
        a.assignment is None and a.x.shape[0] == 1 and a.weight.numel() * a.x.shape[2] >= 2**22
    ),
    # oneDNN's products win, or a few rows do not repay packing the weights, or there is at most one
    # vector of maps.
    "time_convolution": lambda a: (
        a.weight.shape[0] * a.x.shape[2] >= (128**2 if _rows(a.x) < 128 else 384**2)
        or (a.weight.shape[0] <= 8 and _rows(a.x) >= 2**14)
    ),
    # A few of PyTorch's operators are done before Python reaches the kernel.
    "dropout without a seed": lambda x: x.numel() < 2048,
    "series decomposition": lambda x, is_mirrored: is_mirrored and x.numel() < 2**14,
    "reversible normalisation": lambda x, is_easy: x.numel() < (2**15 if is_easy else 2**13),
    "clustered linear map": lambda x: x.shape[1] * min(x.shape[0], 16) < 64,
}


def _lead(rows: int, inputs: int, outputs: int) -> float:
    """By how many microseconds the GPU kernels beat cuBLAS on a layer, forward and backward.

    They save launches, and lose on depth and on arithmetic.
    """
    return 9 - (inputs + outputs) / 40 - rows * max(inputs, 16) * max(outputs, 16) / 2e6


def _lead_of_encoder(a: Any) -> float:
    """The kernel itself hands a large product to cuBLAS, at a fixed cost."""
    w, rows = a.weights, _rows(a.x)
    weights = [layer.weight for layer in (*w.projections, w.output, w.widen, w.narrow)]
    return 65 + sum([-8 if rows * t.numel() >= 2**25 else _lead(rows, *t.shape) for t in weights])


def _lead_of_time_linear(a: Any) -> float:
    terms = sum([term is not None for term in (a.skip, a.addend, a.scale, a.shift)])
    saved = 5 * terms + 25 * (a.assignment is not None)
    return saved + _lead(a.x.shape[0] * a.x.shape[2], *a.weight.shape[-2:])


def _lead_of_convolution(a: Any) -> float:
    maps, channels, taps = a.weight.shape
    return 5 + _lead(_rows(a.x) // taps, channels * taps, maps * taps)


def _tree_is_wide(a: Any) -> bool:
    """Its products are deep, or each block's are much work."""
    blocks, _, _, channels, taps = a.w1.shape
    hidden, second_taps = a.w2.shape[3:]
    work = 2 * a.x.numel() * hidden * (taps + second_taps) * math.log2(blocks + 1) / blocks
    return bool(max(channels, hidden) > 128 or (channels * hidden >= 1024 and work >= 2**27))


# These are fitted to a model of an A100's device time, with PyTorch replayed from a CUDA graph.
_PYTORCH_IS_FASTER_ON_A_GPU: dict[str, Callable[..., Any]] = {
    "sci_tree": _tree_is_wide,
    "mlp": lambda a: (
        sum([_lead(_rows(a.x), *w.shape) + 4 * (kind != "identity") for w, _, kind in a.layers]) < 0
    ),
    "time_linear": lambda a: _lead_of_time_linear(a) < 0,
    "time_convolution": lambda a: _lead_of_convolution(a) < 0,
    "encoder_layer": lambda a: a.x.shape[1] > 32 or _lead_of_encoder(a) < 0,
    "parity_spectral_mix": lambda a: a.weight.shape[2] > 32,
    "cholesky_sample": lambda a: (
        a.factor.shape[2] > 8 and 32 < a.factor.shape[1] < 9 * a.factor.shape[2] ** 1.5
    ),
    "covariance_sample": lambda a: a.factor.shape[1] > 32,
}


def prefer_pytorch_on_a_gpu(name: str, args: Any) -> bool:
    rule = _PYTORCH_IS_FASTER_ON_A_GPU.get(name)
    is_free = backends.would_choose_triton(args[0]) and not is_exporting()
    return rule is not None and is_free and bool(rule(args))


def prefer_pytorch(name: str, *arguments: Any) -> bool:
    rule = _PYTORCH_IS_FASTER.get(name)
    return rule is not None and backends.is_free_to_choose() and bool(rule(*arguments))
