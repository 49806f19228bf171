"""An op's Triton kernels for one signature: a tape for each direction and layout of its tensors."""

import importlib
from typing import Any

import torch

from tsfast import backends
from tsfast._runtime import variants
from tsfast._runtime.kernels import Buffer, FlatArguments, Options, PythonKernel, Tensors
from tsfast._runtime.op import Op
from tsfast._runtime.plan import allocator, contiguous_strides
from tsfast._runtime.torch_private import current_gpu, precision_of

_MOST_TAPES = 16  # Beyond these, new layouts are copied. A growing history has one for each call.


def triton_module(name: str) -> Any:
    return importlib.import_module(f"tsfast.kernels.{name}")


class TritonKernel:
    """Under `auto`, a variant is compared with the reference before its first use."""

    def __init__(self, op: Op[Any], code: Any) -> None:
        self._op, self._code = op, PythonKernel(op.declaration, code)
        self.checks = backends.requested() == "auto"
        self._tapes: dict[Any, Any] = {}
        self._watched: list[int] = []  # The places of the arguments whose layout may vary.
        self.variants: set[str] = set()  # Those that have been launched.
        self.choices: dict[bool, list[Any]] = {}  # For a check: another tape's, by its direction.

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
        if self._index is not None and self._index != current_gpu():
            with torch.cuda.device(self._index):
                return self._run(tensors, options, incoming, saved, results)
        varying = *map(tensors.__getitem__, self._watched), *incoming, *saved
        key = (
            len(incoming),
            precision_of("cuda", "matmul"),
            *[t if t is None else (t.stride(), t.data_ptr() & 15) for t in varying],
            *[t is None for t in results],
        )
        tape = self._tapes.get(key)
        if tape is None and len(self._tapes) >= _MOST_TAPES and not all(map(_is_usual, varying)):
            tensors, incoming = ([*map(_usual, group)] for group in (tensors, incoming))
            return self._run(tensors, options, incoming, [*map(_usual, saved)], results)
        if tape is None:
            tape = self._tapes[key] = self.recorded(tensors, options, incoming, saved, results)
            launched = {launch.variant for launch in tape.launches}
            self.variants |= launched
            if self.checks:
                call = variants.Call(self._op, tensors, options, incoming, results)
                variants.check(call, launched, tape.choices, saves=bool(saved))
        if self.checks and backends.verdicts.get(self._subject) is False:
            variants.by_reference(variants.Call(self._op, tensors, options, incoming, results))
        else:
            tape.run([*tensors, *incoming, *saved, *results], self._empty)

    def _set_up(self, tensors: Tensors, options: Options) -> None:
        device = tensors[0].device
        self._index = device.index if device.type == "cuda" else None
        self._subject, self._empty = (self._op.name, device), allocator(device)
        roles = enumerate(self._op.roles(tensors, options))
        self._watched = [place for place, role in roles if role in ("activation", "mask")]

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

        everything = [t for group in groups for t in group]
        return triton_module("_tape").Tape(record, everything, self.choices.get(bool(incoming), ()))


def _is_usual(t: Any) -> bool:
    return t is None or (t.stride() == contiguous_strides(t.shape) and not t.data_ptr() & 15)


def _usual(t: Any) -> Any:
    return t if _is_usual(t) else t.new_empty(t.shape).copy_(t)
