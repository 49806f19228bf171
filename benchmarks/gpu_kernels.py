"""What can be learned about the Triton kernels without a GPU.

It records the launches of every benchmark case on meta tensors, and compiles each distinct one for
a target, just as a call on that GPU would. Triton must not be in its interpreter.

    python -m benchmarks.gpu_kernels sm_80 [--json]
"""

import argparse
import contextlib
import json
import re
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature
from tsfast.kernels import _common

import cases
import tsfast
from benchmarks.tables import markdown, publish
from cases import Case
from tsfast.ops._fused import OPS, Block

# A block has no Triton kernels of its own.
TIMED = [case for case in cases.TIMED if not isinstance(OPS[case.op], Block)]

# Each target, and the bytes of shared memory that one program may use there.
TARGETS = {
    "sm_80": (GPUTarget("cuda", 80, 32), 163 * 1024),
    "sm_90": (GPUTarget("cuda", 90, 32), 227 * 1024),
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64 * 1024),
}


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: tuple[Any, ...]
    constants: dict[str, Any]


class _Operators(TorchDispatchMode):
    """Counts PyTorch's operators that do work. It opens up this library's."""

    count = 0

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if operator.namespace == "tsfast":
            with self:
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return operator.redispatch(keys, *args, **(kwargs or {}))
        name = operator.__name__
        self.count += not (operator.is_view or "empty" in name or "_unsafe_view" in name)
        return operator(*args, **(kwargs or {}))


@contextlib.contextmanager
def _recording(launches: list[Launch]) -> Iterator[None]:
    def record(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
        launches.append(Launch(kernel, programs, arguments, constants))

    with (
        mock.patch.object(_common, "launch", record),
        mock.patch.object(tsfast.backends, "obstacle", lambda *_: ""),
        # Eager mode does not clear what it saves.
        mock.patch.object(tsfast.ops._operators, "_cleared", lambda tensors: tensors),
    ):
        yield


def trace(
    case: Case, dtype: torch.dtype = torch.float32, backend: str = "triton"
) -> tuple[list[Launch], int]:
    """The Triton launches of a forward and backward pass, and the count of PyTorch's operators."""
    with torch.device("meta"):
        call = case.build()
    call.seed.clear()
    tensors = [
        tensor.to(dtype if index < call.activations else torch.float32).requires_grad_(
            index not in case.frozen
        )
        for index, tensor in enumerate(call.tensors)
    ]
    launches: list[Launch] = []
    with _recording(launches), tsfast.use_backend(backend), _Operators() as operators:
        outputs = call(*tensors)
        leaves = [tensor for tensor in tensors if tensor.requires_grad]
        torch.autograd.grad(outputs, leaves, [torch.empty_like(output) for output in outputs])
    return launches, operators.count


def _source(launch: Launch, backend: Any) -> tuple[ASTSource, Any]:
    """The same steps as `JITFunction.run`, which wants a driver."""
    kernel = launch.kernel
    constants = _common.options_for(launch.constants, backend.target.backend == "cuda")
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    bound, specialisation, options = bind(*launch.arguments, **constants)
    options, *described = kernel._pack_args(backend, constants, bound, specialisation, options)
    return ASTSource(kernel, *described), options


def _registers_and_stack(cubin: bytes) -> tuple[int, int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, stack = re.findall(r"REG:(\d+) STACK:(\d+)", usage)[0]
    return int(registers), int(stack)


def compile_all(name: str, cases: list[Case]) -> list[dict[str, Any]]:
    """A row for each case and dtype, with the most that any of its kernels takes."""
    target, _ = TARGETS[name]
    backend, known, rows = make_backend(target), {}, []
    for case in cases:
        for dtype in (torch.float32, torch.bfloat16):
            launches, others = trace(case, dtype)
            usages = []
            for launch in launches:
                source, options = _source(launch, backend)
                if (key := (source.hash(), options.hash())) not in known:
                    binary = triton.compile(source, target, options.__dict__)
                    own = (
                        _registers_and_stack(binary.asm["cubin"])
                        if "cubin" in binary.asm
                        else (0, 0)
                    )
                    known[key] = (binary.metadata.shared, *own)
                usages.append((launch.programs, *known[key]))
            most = dict(
                zip(
                    ("programs", "shared", "registers", "spilled"),
                    map(max, zip(*usages, strict=True)),
                    strict=True,
                )
            )
            kernels = sorted(
                {f"{launch.kernel.__module__}.{launch.kernel.__name__}" for launch in launches}
            )
            about = {"op": case.op, "case": case.label, "dtype": str(dtype), "kernels": kernels}
            rows.append({**about, "launches": len(launches) + others, **most})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    rows = compile_all(arguments.target, TIMED)
    if arguments.json:
        print(json.dumps(rows))
        return
    table = [
        ["op", "case", "launches", "eager operators", "registers", "spilled bytes", "shared bytes"]
    ]
    for case, single, half in zip(TIMED, rows[::2], rows[1::2], strict=True):
        usage = [max(single[key], half[key]) for key in ("registers", "spilled", "shared")]
        table.append(
            [
                f"`{case.op}`",
                case.label,
                single["launches"],
                trace(case, backend="reference")[1],
                *usage,
            ]
        )
    if arguments.target == "sm_80":
        publish("docs/gpu.md", "sm_80", markdown(table, labels=2))
    else:
        print(markdown(table, labels=2))


if __name__ == "__main__":
    main()
