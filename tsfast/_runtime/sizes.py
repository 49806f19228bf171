"""The sizes at which PyTorch beats a kernel. Only `auto` heeds them."""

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
    # Large products are all the work, or PyTorch's tiled attention gains more.
    "encoder_layer": lambda a: (
        a.x.shape[1] > (1024 if a.attention_dropout else 256)
        or (a.weights.widen.weight.numel() >= 2**20 and _rows(a.x) >= 512)
    ),
    # One large product is all the work: for many rows, or too few to share out.
    "mlp": lambda a: (
        max([layer.weight.numel() for layer in a.layers]) >= (2**20 if _rows(a.x) < 8 else 2**18)
        and not 8 <= _rows(a.x) < 256
    ),
    "time_linear": lambda a: (
        a.assignment is None
        and (
            a.weight.numel() >= 400_000
            or (a.x.shape[0] == 1 and a.weight.numel() * a.x.shape[2] >= 2**22)
        )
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
# These follow a model of an A100's device time, with PyTorch replayed from a CUDA graph.
_PYTORCH_IS_FASTER_ON_A_GPU: dict[str, Callable[..., Any]] = {}


def prefer_pytorch_on_a_gpu(name: str, args: Any) -> bool:
    rule = _PYTORCH_IS_FASTER_ON_A_GPU.get(name)
    is_free = backends.would_choose_triton(args[0]) and not is_exporting()
    return rule is not None and is_free and bool(rule(args))


def prefer_pytorch(name: str, *arguments: Any) -> bool:
    rule = _PYTORCH_IS_FASTER.get(name)
    return rule is not None and backends.is_free_to_choose() and bool(rule(*arguments))
