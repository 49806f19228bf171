"""An op's Triton kernels for one signature: a tape for each direction and layout of its tensors."""

import importlib
from typing import TYPE_CHECKING, Any

import torch
from torch._C import _get_fp32_precision_getter

from tsfast import backends
from tsfast.declarations._layout import Flat
from tsfast.ops import _variants
from tsfast.ops._kernels import Buffer, FlatArguments, Options, PythonKernel, Tensors
from tsfast.ops._plan import allocator

if TYPE_CHECKING:
    from tsfast.ops._fused import FusedOp


def triton_module(name: str) -> Any:
    return importlib.import_module(f"tsfast.kernels.{name}")


class TritonKernel:
    """Under `auto`, a variant is compared with the reference before its first use."""

    def __init__(self, op: "FusedOp[Any]", code: Any) -> None:
        self._op, self._code = op, PythonKernel(op.declaration, code)
        self.checks = backends.requested() == "auto"
        self._tapes: dict[Any, Any] = {}
        self._watched: list[int] = []  # The places of the arguments whose layout may vary.
        self.variants: set[str] = set()  # Those that have been launched.

    def saved_buffers(self, arguments: FlatArguments) -> list[Buffer]:
        return self._code.saved_buffers(arguments)

    def forward(self, arguments: FlatArguments, outputs: Tensors, saved: Tensors, _: int) -> None:
        self._run(*arguments, (), saved, outputs)

    def backward(
        self, arguments: FlatArguments, incoming: Tensors, saved: Tensors, grads: Tensors, _: int
    ) -> None:
        self._run(*arguments, incoming, saved, grads)

    def _run(
        self,
        tensors: Tensors,
        options: Options,
        incoming: Tensors,
        saved: Tensors,
        results: Tensors,
    ) -> None:
        """It is the backward pass if there are `incoming` gradients. The `results` are new."""
        if not self._watched:
            self._set_up(tensors, options)
        if self._index is not None and self._index != torch._C._cuda_getDevice():
            with torch.cuda.device(self._index):
                return self._run(tensors, options, incoming, saved, results)
        varying = *map(tensors.__getitem__, self._watched), *incoming, *saved
        key = (
            len(incoming),
            _get_fp32_precision_getter("cuda", "matmul"),
            *[t if t is None else (t.stride(), t.data_ptr() & 15) for t in varying],
            *[t is None for t in results],
        )
        tape = self._tapes.get(key)
        if tape is None:
            tape = self._tapes[key] = self.recorded(tensors, options, incoming, saved, results)
            variants = {launch.variant for launch in tape.launches}
            self.variants |= variants
            if self.checks:
                call = _variants.Call(self._op, tensors, options, incoming, results)
                _variants.check(call, variants, saves=bool(saved))
        if self.checks and backends.verdicts.get(self._subject) is False:
            _variants.by_reference(_variants.Call(self._op, tensors, options, incoming, results))
        else:
            tape.run([*tensors, *incoming, *saved, *results], self._empty)

    def _set_up(self, tensors: Tensors, options: Options) -> None:
        device = tensors[0].device
        self._index = device.index if device.type == "cuda" else None
        self._subject, self._empty = (self._op.name, device), allocator(device)
        roles = Flat(self._op.declaration.arguments, self._op.named(tensors, options)).roles
        self._watched = [
            place for place, role in enumerate(roles) if role in ("activation", "mask")
        ]

    def recorded(
        self,
        tensors: Tensors,
        options: Options,
        incoming: Tensors,
        saved: Tensors,
        results: Tensors,
    ) -> Any:
        groups = tensors, incoming, saved, results

        def record(stand_ins: list[Any]) -> None:
            rest = iter(stand_ins)
            given, grads, kept, new = ([next(rest) for _ in group] for group in groups)
            if incoming:
                self._code.backward((given, options), grads, kept, new, 0)
            else:
                self._code.forward((given, options), new, kept, 0)

        return triton_module("_tape").Tape(record, [t for group in groups for t in group])
