"""Which backend serves a call, and why."""

import contextlib
import importlib.util
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling

from tsfast import _extension, _recomputation
from tsfast._runtime import torch_private
from tsfast._runtime.tracing import (
    is_compiling,
    is_exporting,
    is_exporting_to_onnx,
    may_be_transformed,
)

BACKENDS = ("auto", "cpu", "triton", "reference")
INSTRUCTION_SETS = ("avx512", "avx2", "portable")

extension, _extension_problem = _extension.load()

_HAS_TRITON = importlib.util.find_spec("triton") is not None


class _Choice(threading.local):
    def __init__(self) -> None:
        self.backend = ""
        self.opened_in = _recomputation.NONE  # The checkpoints around the innermost block.


_IN_CAPTURE = (
    "a kernel is checked on its first call, which cannot be done while a CUDA graph is captured; "
    "run the same step once before the capture"
)
_INNER = ("tsfast.", "torch.nn.modules.")
_NOTE = "_tsfast_backend"
_choice = _Choice()
_warned: set[str] = set()
# Whether an op's Triton kernels have so far matched its reference on a device.
verdicts: dict[tuple[str, torch.device], bool] = {}


class BackendError(RuntimeError):
    """A forced backend cannot serve a call."""


class FallbackWarning(UserWarning):
    """`auto` had to use the slow reference where a fused kernel was expected."""


def _checked(name: object, source: str) -> str:
    if not isinstance(name, str) or name not in BACKENDS:
        raise ValueError(f"{source} must be one of {', '.join(BACKENDS)}; got {name!r}")
    return name


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Force `"cpu"`, `"triton"` or `"reference"`, or restore `"auto"`, in this thread.

    A forced backend runs or raises; it never falls back. A backward pass uses the backend of its
    forward pass, wherever it is called, and so does a checkpoint's second run. This overrides the
    `TSFAST_BACKEND` environment variable.
    """
    previous = _choice.backend, _choice.opened_in
    _choice.backend = _checked(name, "the backend")
    if not is_dynamo_compiling():
        _choice.opened_in = _recomputation.around()
    try:
        yield
    finally:
        _choice.backend, _choice.opened_in = previous


def chosen() -> str:
    """The backend that a block or a checkpoint asks for, or "" if `TSFAST_BACKEND` decides."""
    if is_dynamo_compiling():
        return _choice.backend
    checkpoints = _recomputation.around()
    if checkpoints is _recomputation.NONE:
        return _choice.backend
    name, outer = _choice.backend or _from_environment(), _choice.opened_in
    noted = getattr(checkpoints.replaying, _NOTE, None)
    if noted is not None and outer.replaying is not checkpoints.replaying:
        name, outer = noted, _recomputation.NONE  # Any block is around the backward pass.
    for checkpoint in checkpoints.recording:
        # A checkpoint that holds the block will enter it again by itself.
        if checkpoint not in outer.recording:
            setattr(checkpoint, _NOTE, name)
    return name


checkpoints_around = _recomputation.around


def is_in_a_checkpoint() -> bool:
    return _recomputation.around() is not _recomputation.NONE


def _from_environment() -> str:
    return _checked(os.environ.get("TSFAST_BACKEND") or "auto", "TSFAST_BACKEND")


def requested() -> str:
    return chosen() or _from_environment()


def is_free_to_choose() -> bool:
    """Whether a rule about sizes may pick the reference. An exported graph must serve all sizes."""
    return requested() == "auto" and not is_exporting()


def instruction_set() -> str:
    """The build of the CPU kernels to run: the widest, unless `TSFAST_CPU_ISA` names another."""
    assert extension is not None
    available: tuple[str, ...] = extension.instruction_sets
    name = os.environ.get("TSFAST_CPU_ISA") or available[0]
    if name in available:
        return name
    if name not in INSTRUCTION_SETS:
        raise ValueError(
            f"TSFAST_CPU_ISA must be one of {', '.join(INSTRUCTION_SETS)}; got {name!r}"
        )
    raise BackendError(f"TSFAST_CPU_ISA is {name}, but this CPU has only {', '.join(available)}")


def _is_transformed(tensors: Sequence[Tensor | None]) -> bool:
    if not may_be_transformed():
        return False
    if is_compiling() or torch_private.is_under_torch_func():
        return True
    # All threads share the level, so only a tangent shows that it is this thread's.
    return any(t is not None and forward_ad.unpack_dual(t).tangent is not None for t in tensors)


def triton_takes_cpu_tensors() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def obstacle(backend: str, x: Tensor, others: Sequence[Tensor | None] = ()) -> str:
    """Why a fused backend cannot take these tensors, or an empty string if it can."""
    if torch_private.lacking:
        return f"this PyTorch lacks {', '.join(torch_private.lacking)}"
    if backend == "cpu":
        if not x.is_cpu:
            return f"it takes CPU tensors, and this one is on {x.device}"
        if extension is None:
            return _extension_problem
    else:
        if not x.is_cuda and not (x.is_cpu and triton_takes_cpu_tensors()):
            return f"it takes GPU tensors, or CPU tensors under TRITON_INTERPRET=1; got {x.device}"
        if not _HAS_TRITON:
            return "Triton is not installed"
    if x.dtype == torch.float64:
        return "it takes float32, bfloat16 and float16, and this tensor is float64"
    for tensor in (x, *others):
        if tensor is not None and torch_private.is_wrapper(type(tensor)):
            return f"it takes ordinary tensors, and one is a {type(tensor).__name__}"
    if _is_transformed([x, *others]):
        return "torch.func transforms and forward-mode derivatives need the reference"
    if is_compiling():
        return "ONNX has no fused ops" if is_exporting_to_onnx() else ""
    if torch_private.is_jit_tracing():
        return "torch.jit.trace cannot record fused ops"
    return ""


def _level_of_caller() -> int:
    """The `stacklevel` of the first frame outside this package and the calling of modules."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(_INNER):
        level, frame = level + 1, frame.f_back
    return level


def warn_of_fallback(op: str, backend: str, reason: str) -> None:
    if reason not in _warned:
        _warned.add(reason)
        message = f"tsfast: {op} runs its slow reference, not the {backend} backend: {reason}"
        warnings.warn(message, FallbackWarning, stacklevel=_level_of_caller())


def warn_of_fallback_of_all(what: str, x: Tensor, said: set[str]) -> None:
    """For a model, if nothing in it can get a kernel. Its ops are silent on float64, say."""
    reason = obstacle(_fused_backend(x), x)
    if reason and reason not in said and not _is_expected(x) and requested() == "auto":
        said.add(reason)
        message = f"tsfast: {what} gets no kernel from the {_fused_backend(x)} backend: {reason}"
        warnings.warn(message, FallbackWarning, stacklevel=_level_of_caller())


def _is_expected(x: Tensor) -> bool:
    """Whether a user would expect a kernel."""
    return bool(torch_private.lacking) or (x.dtype != torch.float64 and (x.is_cpu or x.is_cuda))


def warn_of_unchecked(op: str) -> None:
    message = f"tsfast: {op} runs a kernel that it has not checked, since {_IN_CAPTURE}"
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, stacklevel=_level_of_caller())


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def explain(
    x: Tensor, triton_limit: str = "", op: str = "an op", others: Sequence[Tensor | None] = ()
) -> tuple[str, str]:
    """The backend for tensors like `x`, and the reason if that is not the fused one."""
    wanted = requested()
    if wanted == "reference":
        return wanted, ""
    backend = wanted if wanted != "auto" else _fused_backend(x)
    reason = obstacle(backend, x, others) or (triton_limit if backend == "triton" else "")
    if reason and wanted != "auto":
        raise BackendError(f"the {backend} backend was forced, and cannot run {op}: {reason}")
    return "reference" if reason else backend, reason


def would_choose_triton(x: Tensor) -> bool:
    return requested() == "auto" and _fused_backend(x) == "triton"


def _fused_backend(x: Tensor) -> str:
    return "triton" if x.is_cuda else "cpu"


def select(op: str, x: Tensor, triton_limit: str = "", others: Sequence[Tensor | None] = ()) -> str:
    """The backend for a call of `op` on `x` and the `others`.

    `triton_limit` says why the Triton kernels do not cover this call's shapes, if they do not.
    """
    backend, reason = explain(x, triton_limit, op, others)
    if backend == "triton" and requested() == "auto" and not _is_trusted(op, x.device):
        return "reference"
    if reason and not is_compiling() and _is_expected(x):
        warn_of_fallback(op, _fused_backend(x), reason)
    return backend


@torch_private.constant_while_compiling
def _is_trusted(op: str, device: torch.device) -> bool:
    if (op, device) not in verdicts and is_capturing(device):
        warn_of_fallback(op, "triton", f"{op} has not run yet, and {_IN_CAPTURE}")
        return False
    return verdicts.get((op, device), True)
