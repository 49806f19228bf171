"""Which backend serves a call, and why."""

import contextlib
import importlib
import importlib.util
import os
import threading
import warnings
from collections.abc import Callable, Iterator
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
_verdicts: dict[tuple[str, torch.device], bool] = {}
# From an op, a backend and a device to what is wrong, if anything. `tsfast.ops` supplies it.
self_check: Callable[[str, str, torch.device], str] | None = None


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


def explain(x: Tensor, triton_limit: str = "", op: str = "an op") -> tuple[str, str]:
    """The backend for tensors like `x`, and the reason if that is not the fused one."""
    wanted = requested()
    if wanted == "reference":
        return wanted, ""
    backend = wanted if wanted != "auto" else _fused_backend(x)
    reason = obstacle(backend, x) or (triton_limit if backend == "triton" else "")
    if reason and wanted != "auto":
        raise BackendError(f"the {backend} backend was forced, and cannot run {op}: {reason}")
    return "reference" if reason else backend, reason


def _fused_backend(x: Tensor) -> str:
    return "triton" if x.is_cuda else "cpu"


def select(op: str, x: Tensor, triton_limit: str = "") -> str:
    """The backend for a call of `op` on `x`.

    `triton_limit` says why the Triton kernels do not cover this call's shapes, if they do not.
    """
    backend, reason = explain(x, triton_limit, op)
    if backend == "triton" and requested() == "auto" and not _passes_self_check(op, x.device):
        return "reference"
    if reason and not torch.compiler.is_compiling():
        expected_a_kernel = x.dtype != torch.float64 and (x.is_cpu or x.is_cuda)
        if expected_a_kernel:
            warn_of_fallback(op, _fused_backend(x), reason)
    return backend


def _passes_self_check(op: str, device: torch.device) -> bool:
    if (op, device) not in _verdicts:
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return False  # The check waits for the GPU. A warm-up call before the capture runs it.
        assert self_check is not None
        problem = self_check(op, "triton", device)
        _verdicts[op, device] = not problem
        if problem:
            warn_of_fallback(op, "triton", problem)
    return _verdicts[op, device]


# torch.compile then calls it while tracing, and keeps the answer. The public decorator for this,
# torch.compiler.assume_constant_result, imports the whole compiler, which takes seconds.
_passes_self_check._dynamo_marked_constant = True  # type: ignore[attr-defined]
