"""Compiling a kernel for its arguments' types, and launching it.

Triton's own launch inspects every argument on every call, and compiles anew for an integer that is
1 or a multiple of 16. Here a binary depends on types, constants and the promises of `Aligned` and
`Multiple` alone, and is looked up once for each signature of an op. The interpreter, and a Triton
without the parts that this needs, take the ordinary launch.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

Runner = Callable[..., Any]

_binaries: dict[tuple[str, Any], Any] = {}


class Aligned:
    """A tensor that starts at a multiple of 16 bytes."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor


class Multiple(int):
    """An integer that the compiler may take for a multiple of `factor`."""

    factor: int

    def __new__(cls, value: int, factor: int) -> "Multiple":
        self = super().__new__(cls, value)
        self.factor = factor
        return self


class Types(NamedTuple):
    """As `triton.compiler.ASTSource` takes them."""

    signature: dict[str, Any]
    constants: dict[tuple[int, ...], Any]
    attributes: dict[tuple[int, ...], Any]


class Launch:
    def __init__(self, function: Any, programs: int, given: dict[str, Any]) -> None:
        """`given` are the kernel's arguments by name, and Triton's options."""
        self.function, self.programs = function, programs
        self.name = f"{function.fn.__module__}.{function.fn.__name__}"
        self.options: dict[str, Any] = {
            key: given.pop(key) for key in ("num_warps", "num_stages") if key in given
        }
        signature = inspect.signature(function.fn)
        self.arguments = {
            name: tl.constexpr(value)
            if signature.parameters[name].annotation is tl.constexpr
            else value
            for name, value in signature.bind(**given).arguments.items()
        }
        self.types = Types({}, {}, {})
        for place, (name, value) in enumerate(self.arguments.items()):
            self.types.signature[name] = _type_of(value, (place,), self.types)
        self.variant = f"{self.name} {self.types} {self.options}"

    def compiled(self, target: Any) -> Any:
        options = self._options(is_nvidia=target.backend == "cuda")
        source = triton.compiler.ASTSource(self.function, *self.types)
        return triton.compile(source, target, options)

    def runner(self) -> tuple[Runner, bool]:
        """For the current device. If it is cached, it takes the stream before the arguments."""
        if isinstance(self.function, triton.JITFunction):
            try:
                driver = triton.runtime.driver.active
                key = self.variant, driver.get_current_device()
                if key not in _binaries:
                    _binaries[key] = self.compiled(driver.get_current_target())
                return _direct(_binaries[key], self.programs), True
            except (AttributeError, TypeError):
                pass
        options = self._options(is_nvidia=torch.version.hip is None)
        return lambda *arguments: self.function[(self.programs,)](*arguments, **options), False

    def _options(self, is_nvidia: bool) -> dict[str, Any]:
        """Without a limit, ptxas spills a register or two to fit one more program on an SM."""
        most = min(255, 2**16 // (32 * self.options.get("num_warps", 4)))
        return {**self.options, "maxnreg": most} if is_nvidia else self.options


def _direct(binary: Any, programs: int) -> Runner:
    """Unless a profiler listens, it skips the description that Triton makes of each launch."""
    described, listeners = binary[programs, 1, 1], triton.knobs.runtime.launch_enter_hook.calls
    run, function, metadata = binary.run, binary.function, binary.packed_metadata

    def launch(stream: int, *arguments: Any) -> None:
        if listeners:
            described(*arguments, stream=stream)
        else:
            run(programs, 1, 1, stream, function, metadata, None, None, None, *arguments)

    return launch


_POINTERS = {
    torch.float16: "*fp16",
    torch.bfloat16: "*bf16",
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.int64: "*i64",
}


def _type_of(value: Any, path: tuple[int, ...], types: Types) -> Any:
    if value is None or isinstance(value, tl.constexpr):
        types.constants[path] = None if value is None else value.value
        return "constexpr"
    if isinstance(value, tuple):
        parts = [_type_of(part, (*path, place), types) for place, part in enumerate(value)]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if isinstance(value, Aligned | Multiple):
        types.attributes[path] = [["tt.divisibility", getattr(value, "factor", 16)]]
    if isinstance(value, int):
        return "i32" if -(2**31) <= value < 2**31 else "i64"
    if isinstance(value, float):
        return "fp32"
    return _POINTERS[(value.tensor if isinstance(value, Aligned) else value).dtype]
