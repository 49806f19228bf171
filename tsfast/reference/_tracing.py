"""Whether a call is running on real data.

PyTorch's own flags for compiling and exporting are true in every thread while any one thread does
so. The functions here speak of the calling thread alone.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., object])


def constant_while_compiling(function: F) -> F:
    """torch.compile calls it while tracing, and keeps the answer.

    The public decorator for this, torch.compiler.assume_constant_result, imports the whole
    compiler, which takes seconds.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def is_compiling() -> bool:
    """Whether torch.compile or torch.export is tracing this call."""
    return torch.compiler.is_dynamo_compiling() or (
        torch.compiler.is_compiling()
        and torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
    )


@constant_while_compiling
def _any_thread_exports() -> bool:
    return torch.compiler.is_exporting()


def is_exporting() -> bool:
    return is_compiling() and _any_thread_exports()


def is_exporting_to_onnx() -> bool:
    return (is_compiling() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export()


@constant_while_compiling
def may_be_transformed() -> bool:
    """Under torch.func, or while any thread takes forward-mode derivatives."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


class _Recording(threading.local):
    is_on = False


_recording = _Recording()


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Says that this thread's tensors hold nothing but their shapes. See Note [Replay]."""
    _recording.is_on = True
    try:
        yield
    finally:
        _recording.is_on = False


def may_read_back(tensor: Tensor) -> bool:
    """Whether Python can branch on a tensor's values here."""
    return not (
        is_compiling()
        or _recording.is_on
        or type(tensor) not in (Tensor, torch.nn.Parameter)
        or tensor.is_meta
        or torch._C._are_functorch_transforms_active()
        or (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    )
