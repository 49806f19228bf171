"""Which backend serves a call, and why."""

import contextlib
import importlib
import importlib.util
import os
import threading
import warnings
from collections.abc import Iterator
from types import ModuleType

import torch
from torch import Tensor
from torch.autograd import forward_ad

BACKENDS = ("auto", "cpu", "triton", "reference")
INSTRUCTION_SETS = ("avx512", "avx2", "portable")

# Loaded after torch, so that the extension binds to the OpenMP runtime that torch brought.
extension: ModuleType | None
try:
    extension = importlib.import_module("tsfast._cpu")
    _extension_problem = ""
except ImportError as error:
    extension = None
    _extension_problem = f"the compiled extension did not load ({error})"

_HAS_TRITON = importlib.util.find_spec("triton") is not None


class _Choice(threading.local):
    def __init__(self) -> None:
        self.backend: str | None = None


_choice = _Choice()
_warned: set[str] = set()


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
    forward pass, wherever it is called. This overrides the `TSFAST_BACKEND` environment variable.
    """
    previous = _choice.backend
    _choice.backend = _checked(name, "the backend")
    try:
        yield
    finally:
        _choice.backend = previous


def requested() -> str:
    return _choice.backend or _checked(os.environ.get("TSFAST_BACKEND") or "auto", "TSFAST_BACKEND")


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


def obstacle(backend: str, x: Tensor) -> str:
    """Why a fused backend cannot take this tensor, or an empty string if it can."""
    if backend == "cpu":
        if not x.is_cpu:
            return f"it takes CPU tensors, and this one is on {x.device}"
        if extension is None:
            return _extension_problem
    else:
        if not x.is_cuda and not (x.is_cpu and os.environ.get("TRITON_INTERPRET") == "1"):
            return f"it takes GPU tensors, or CPU tensors under TRITON_INTERPRET=1; got {x.device}"
        if not _HAS_TRITON:
            return "Triton is not installed"
    if x.dtype == torch.float64:
        return "it takes float32, bfloat16 and float16, and this tensor is float64"
    if torch.compiler.is_compiling():
        return "ONNX has no fused ops" if torch.onnx.is_in_onnx_export() else ""
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return "torch.func transforms and forward-mode derivatives need the reference"
    if torch._C._is_tracing():
        return "torch.jit.trace cannot record fused ops"
    return ""


def warn_of_fallback(op: str, backend: str, reason: str) -> None:
    if reason not in _warned:
        _warned.add(reason)
        message = f"tsfast: {op} runs its slow reference, not the {backend} backend: {reason}"
        warnings.warn(message, FallbackWarning, stacklevel=5)


def select(op: str, x: Tensor, triton_limit: str = "") -> str:
    """The backend for a call of `op` on `x`.

    `triton_limit` says why the Triton kernels do not cover this call's shapes, if they do not.
    """
    wanted = requested()
    if wanted == "reference":
        return wanted
    backend = wanted if wanted != "auto" else "triton" if x.is_cuda else "cpu"
    reason = obstacle(backend, x) or (triton_limit if backend == "triton" else "")
    if not reason:
        return backend
    if wanted != "auto":
        raise BackendError(f"the {backend} backend was forced, and cannot run {op}: {reason}")
    if x.dtype != torch.float64 and (x.is_cpu or x.is_cuda) and not torch.compiler.is_compiling():
        warn_of_fallback(op, backend, reason)
    return "reference"
