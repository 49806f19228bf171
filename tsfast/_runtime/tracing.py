"""Whether a call is running on real data.

PyTorch's own flags for compiling and exporting are true in every thread while any one thread does
so. The functions here speak of the calling thread alone.
"""

import contextlib
import threading
from collections.abc import Iterator

import torch
from torch import Tensor

from tsfast._runtime import torch_private
from tsfast._runtime.torch_private import constant_while_compiling


def is_compiling() -> bool:
    """Whether torch.compile or torch.export is tracing this call."""
    return torch.compiler.is_dynamo_compiling() or (
        torch.compiler.is_compiling() and torch_private.has_fake_tensors()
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
    return torch_private.is_under_torch_func() or torch_private.may_have_tangents()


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


def is_plain_tensor(value: object) -> bool:
    """A subclass has its own idea of each operator. The stand-ins of torch.export do not."""
    if type(value) in (Tensor, torch.nn.Parameter):
        return True
    is_exported = is_compiling() and not torch.compiler.is_dynamo_compiling()
    return is_exported and isinstance(value, Tensor) and not torch_private.is_wrapper(type(value))


def may_read_back(tensor: Tensor) -> bool:
    """Whether Python can branch on a tensor's values here."""
    return not (
        is_compiling()
        or _recording.is_on
        or type(tensor) not in (Tensor, torch.nn.Parameter)
        or tensor.is_meta
        or torch_private.is_under_torch_func()
        or (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    )
