"""Records what a module's `forward` or `backward` launches, so that later calls only repeat it.

That function runs once, on stand-ins that have shapes and strides but no memory. So it may make
views and new tensors, but all work must go through a kernel or `later`.
"""

import contextvars
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._launcher import Aligned, Launch

T = TypeVar("T")
Allocate = Callable[[Sequence[int], Sequence[int], torch.dtype], Tensor]

_recording: contextvars.ContextVar["Tape"] = contextvars.ContextVar("recording")


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Makes `function(programs, **arguments)` a launch."""
    parameters = inspect.signature(function).parameters.values()
    values = [p.name for p in parameters if p.annotation is not tl.constexpr]
    compiled = triton.jit(function, do_not_specialize=values)

    def launch(programs: int, /, **arguments: Any) -> None:
        _recording.get().steps.append(Launch(compiled, programs, arguments))

    return launch


def later(function: Callable[..., Any], *tensors: Tensor) -> None:
    """Call a function of PyTorch's in its turn among the launches."""
    _recording.get().steps.append((function, tensors))


def decided(choice: T) -> T:
    """A choice of code that rests on the batch size. A check of a few samples repeats it."""
    tape = _recording.get()
    tape.choices.append(next(tape.imposed, choice))
    return tape.choices[-1]


def whole(tensor: Tensor) -> Tensor:
    """The stand-in that `tensor` is a view of."""
    tape = _recording.get()
    return tape.stand_ins[tape.place_of(tensor)]


def is_aligned(tensor: Tensor) -> bool:
    tape = _recording.get()
    is_in_step = tensor.storage_offset() * tensor.element_size() % 16 == 0
    return is_in_step and tape.place_of(tensor) not in tape.unaligned


_storage = Tensor.untyped_storage  # All views of one storage give the same object.


class Tape:
    """It holds no real tensor. Its places are those of the given tensors, then its own scratch."""

    def __init__(
        self, function: Callable[[list[Any]], None], tensors: Sequence[Any], choices: Sequence[Any]
    ) -> None:
        """The `choices`, if there are any, are another tape's. See `decided`."""
        self.steps: list[Any] = []
        self.choices: list[Any] = []
        self.imposed = iter(choices)
        self.stand_ins: list[Any] = [
            t
            if t is None
            else torch.empty_strided(t.shape, t.stride(), dtype=t.dtype, device="meta")
            for t in tensors
        ]
        self._given = len(tensors)
        self._places = {_storage(t): i for i, t in enumerate(self.stand_ins) if t is not None}
        self.unaligned = {i for i, t in enumerate(tensors) if t is not None and t.data_ptr() % 16}
        token = _recording.set(self)
        try:
            function(list(self.stand_ins))
        finally:
            _recording.reset(token)
        self.launches: list[Launch] = [step for step in self.steps if isinstance(step, Launch)]
        self._replay: Callable[..., None] | None = None

    def place_of(self, tensor: Tensor) -> int:
        if _storage(tensor) not in self._places:
            self._places[_storage(tensor)] = len(self.stand_ins)
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            is_whole = tensor.numel() == size and tensor.is_contiguous()
            self.stand_ins.append(tensor if is_whole else tensor.as_strided((size,), (1,), 0))
        return self._places[_storage(tensor)]

    def run(self, tensors: list[Any], empty: Allocate) -> None:
        """On the current device. The scratch is appended to `tensors`."""
        if self._replay is None:
            self._replay = self._written()
        self._replay(tensors, empty)

    def _written(self) -> Callable[..., None]:
        """As straight-line Python, which puts the tensors into nested arguments fastest."""
        names: dict[str, Any] = {"inf": math.inf, "torch": torch, "constexpr": tl.constexpr}
        lines, needs_stream = [], False
        for index, step in enumerate(self.steps):
            if isinstance(step, Launch):
                (runner, is_cached), arguments = step.runner(), step.arguments.values()
                written = [self._source(value, None if is_cached else names) for value in arguments]
            else:
                runner, is_cached, written = step[0], False, [*map(self._view_source, step[1])]
            lines.append(f"step{index}({', '.join(['stream'] * is_cached + written)})")
            names[f"step{index}"], needs_stream = runner, needs_stream or is_cached
        if needs_stream:
            driver = triton.runtime.driver.active
            names["current"] = functools.partial(
                driver.get_current_stream, driver.get_current_device()
            )
            lines.insert(0, "stream = current()")
        scratch = [
            f"empty({tuple(t.shape)}, {t.stride()}, {t.dtype})"
            for t in self.stand_ins[self._given :]
        ]
        exec(
            "\n    ".join(["def replay(t, empty):", f"t += [{', '.join(scratch)}]", *lines]), names
        )
        return names["replay"]

    def _view_source(self, tensor: Tensor) -> str:
        place = self.place_of(tensor)
        if tensor is self.stand_ins[place]:
            return f"t[{place}]"
        start = f"t[{place}].storage_offset() + {tensor.storage_offset()}"
        return f"t[{place}].as_strided({tuple(tensor.shape)}, {tensor.stride()}, {start})"

    def _source(self, value: Any, classes: dict[str, Any] | None) -> str:
        """With `classes`, named tuples keep their class, which is entered there."""
        if isinstance(value, Aligned):
            value = value.tensor
        if isinstance(value, Tensor):
            assert value.storage_offset() == 0, "a part of a tensor must be passed as a view"
            return f"t[{self.place_of(value)}]"
        if isinstance(value, tl.constexpr):
            is_plain = classes is None or value.value is None
            return repr(value.value) if is_plain else f"constexpr({value.value!r})"
        if not isinstance(value, tuple):
            return repr(value)
        parts = "".join(f"{self._source(part, classes)}, " for part in value)
        if classes is None or not hasattr(value, "_fields"):
            return f"({parts})"
        classes[type(value).__name__] = type(value)
        return f"{type(value).__name__}({parts})"
