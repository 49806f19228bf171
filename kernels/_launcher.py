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
from tsfast.kernels._interpreter import keep_masks_boolean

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
        signature, constants, attributes = self.types
        if not _has_tf32(target):
            constants = {path: _in_full_precision(value) for path, value in constants.items()}
        source = triton.compiler.ASTSource(self.function, signature, constants, attributes)
        return triton.compile(source, target, self._options(target))

    def runner(self) -> tuple[Runner, bool]:
        """For the current device. If it is cached, it takes the stream before the arguments."""
        ordinary = self.function[(self.programs,)]
        if not isinstance(self.function, triton.JITFunction):
            keep_masks_boolean()
            return ordinary, False
        driver = triton.runtime.driver.active
        target = driver.get_current_target()
        try:
            key = self.variant, driver.get_current_device()
            if key not in _binaries:
                _binaries[key] = self.compiled(target)
            return _direct(_binaries[key], self.programs), True
        except (AttributeError, TypeError):
            adapted, options = (
                tuple if _has_tf32(target) else _in_full_precision,
                self._options(target),
            )
            return lambda *arguments: ordinary(*adapted(arguments), **options), False

    def _options(self, target: Any) -> dict[str, Any]:
        options = {**self.options, "enable_fp_fusion": True}
        if target.backend == "cuda":
            # Without a limit, ptxas spills a register or two to fit one more program on an SM.
            options["maxnreg"] = min(255, 2**16 // (32 * options.get("num_warps", 4)))
        return options


def _has_tf32(target: Any) -> bool:
    return target.arch >= 80 if target.backend == "cuda" else target.arch == "gfx942"


def _in_full_precision(value: Any) -> Any:
    if isinstance(value, tuple):
        return _like(value, [_in_full_precision(part) for part in value])
    if isinstance(value, tl.constexpr):
        return tl.constexpr(_in_full_precision(value.value))
    return "ieee" if isinstance(value, str) and value == "tf32" else value


def _like(model: tuple[Any, ...], parts: list[Any]) -> tuple[Any, ...]:
    return type(model)(*parts) if hasattr(model, "_fields") else tuple(parts)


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
        if value is not None and len(path) > 2:  # See Note [Rules for the kernels].
            raise ValueError(f"the constant {value.value!r} is in a nested tuple")
        types.constants[path] = None if value is None else value.value
        return "constexpr"
    if isinstance(value, tuple):
        return _like(value, [_type_of(part, (*path, i), types) for i, part in enumerate(value)])
    if isinstance(value, Aligned | Multiple):
        types.attributes[path] = [["tt.divisibility", getattr(value, "factor", 16)]]
    if isinstance(value, int):
        return "i32" if -(2**31) <= value < 2**31 else "i64"
    if isinstance(value, float):
        return "fp32"
    return _POINTERS[(value.tensor if isinstance(value, Aligned) else value).dtype]
