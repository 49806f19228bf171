"""Compiles the Triton kernels for a target, just as the benchmark cases' calls on that GPU would.

Triton must not be in its interpreter.

    python -m benchmarks.gpu_kernels sm_80
"""

import argparse
import re
import subprocess
import tempfile
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from triton.backends.compiler import GPUTarget
from tsfast.kernels._launcher import Launch
from tsfast.kernels._tape import Tape

import cases
import tsfast
from benchmarks.tables import markdown
from cases import Case
from tsfast._runtime.fused import OPS

TIMED = [case for case in cases.TIMED if OPS[case.op].has_triton_kernel]

# Each target, and the bytes of shared memory that one program may use there.
TARGETS = {
    "sm_75": (GPUTarget("cuda", 75, 32), 64 * 1024),
    "sm_80": (GPUTarget("cuda", 80, 32), 163 * 1024),
    "sm_89": (GPUTarget("cuda", 89, 32), 99 * 1024),
    "sm_90": (GPUTarget("cuda", 90, 32), 227 * 1024),
    "sm_120": (GPUTarget("cuda", 120, 32), 99 * 1024),
    "gfx90a": (GPUTarget("hip", "gfx90a", 64), 64 * 1024),
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64 * 1024),
    "gfx1100": (GPUTarget("hip", "gfx1100", 32), 64 * 1024),
}


class Usage(NamedTuple):
    shared_bytes: int
    registers: int = 0  # These two are known for NVIDIA's targets.
    spilled_bytes: int = 0


class Operators(TorchDispatchMode):
    """Counts PyTorch's operators that do work, a launch or more each, within this library's too."""

    count = 0

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if operator.namespace == "tsfast":
            # Eager mode does not clear what it saves.
            with (
                self,
                mock.patch.object(tsfast._runtime.operators, "_cleared", lambda saved: saved),
            ):
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return operator.redispatch(keys, *args, **(kwargs or {}))
        is_free = re.search("empty|_unsafe_view|_local_scalar", operator.__name__)
        self.count += not (operator.is_view or is_free)
        return operator(*args, **(kwargs or {}))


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

    def run(tape: Tape, *_: Any) -> None:
        launches.extend(tape.launches)
        for function, arguments in (step for step in tape.steps if step not in tape.launches):
            function(*arguments)

    with (
        mock.patch.object(Tape, "run", run),
        mock.patch.object(tsfast.backends, "obstacle", lambda *_: ""),
        tsfast.use_backend(backend),
        Operators() as operators,
    ):
        outputs = call(*tensors)
        leaves = [tensor for tensor in tensors if tensor.requires_grad]
        torch.autograd.grad(outputs, leaves, [torch.empty_like(output) for output in outputs])
    return launches, operators.count


def usage(launch: Launch, target: str) -> Usage:
    binary = launch.compiled(TARGETS[target][0])
    if "cubin" not in binary.asm:
        return Usage(binary.metadata.shared)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    numbers = re.findall(r"REG:(\d+) STACK:(\d+)", done.stdout)[0]
    return Usage(binary.metadata.shared, *map(int, numbers))


def variants(case: Case, dtype: torch.dtype = torch.float32) -> dict[str, Launch]:
    return {launch.variant: launch for launch in trace(case, dtype)[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    target = parser.parse_args().target
    rows: list[list[Any]] = [["op", "case", "launches", "eager operators", *Usage._fields]]
    for case in TIMED:
        (launches, others), eager = trace(case), trace(case, backend="reference")[1]
        both = variants(case) | variants(case, torch.bfloat16)
        most = map(max, zip(*(usage(launch, target) for launch in both.values()), strict=True))
        rows.append([case.op, case.label, len(launches) + others, eager, *most])
    print(markdown(rows, labels=2))


if __name__ == "__main__":
    main()
