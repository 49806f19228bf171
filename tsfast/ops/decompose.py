"""A series as its moving average plus the rest."""

import torch
from torch import Tensor

from tsfast import backends, reference
from tsfast.ops._checks import (
    check_int,
    check_mask,
    check_positive,
    check_sequence,
    check_shape,
    check_tensor,
)
from tsfast.ops._fused import FusedOp, Options, Tensors

_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)
_MAX_WINDOW = 2**31 - 1


class _Decompose(FusedOp):
    name = kernels = "decompose"
    inputs = ("x", "mask", "windows")
    activations = 2
    outputs = 2

    def allocate_saved(self, backend: str, inputs: Tensors, options: Options) -> list[Tensor]:
        """Triton keeps the number of observed points in each window."""
        mask = inputs[1]
        return [mask.new_empty(mask.shape)] if backend == "triton" and mask is not None else []


_OP = _Decompose()


def decompose(
    x: Tensor, window: int | Tensor, *, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Split `x`, `[batch, time, channels]`, into `(seasonal, trend)`, which add up to it.

    The trend is the mean over `window` steps, with the first step repeated `window // 2` times and
    the last `(window - 1) // 2` times. The cost does not depend on the window.

    Args:
        window: An int, or an integer tensor `[batch]` with one window for each sample.
        mask: True where `x` is observed. The trend then averages observed points alone, and is 0
            where a window holds none.
    """
    check_sequence("x", x)
    check_mask(mask, x)
    if isinstance(window, Tensor):
        check_tensor("window", window, x)
        if window.dtype not in _INTEGERS:
            raise TypeError(f"window must be an int or an integer tensor; got {window.dtype}")
        check_shape("window", window, x.shape[:1], "[batch]")
        check_positive("window", window)
    else:
        check_int("window", window, most=_MAX_WINDOW)
    backend = backends.select("decompose", x)
    if backend == "reference":
        return reference.decompose(x, window, mask=mask)
    windows, size = (window.long(), 0) if isinstance(window, Tensor) else (None, window)
    seasonal, trend = _OP(backend, (x, None if mask is None else mask.float(), windows), (size,))
    return seasonal, trend
