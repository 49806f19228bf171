"""All work on a device passes through `issue`, to be watched, or captured in a graph."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mock_gpu._native import library

UNDEFINED = 0xFF  # A byte of new memory: NaN as a float, and -1 as an index.


class Work(NamedTuple):
    name: str  # Such as "aten::add.Tensor" or "triton::_decompose".
    device: int
    stream: int


generators = [torch.Generator(), torch.Generator()]
_watchers: list[list[Work]] = []
_capture: "Graph | None" = None


@contextlib.contextmanager
def watched() -> Iterator[list[Work]]:
    """Lists the work that any thread issues within it."""
    _watchers.append([])
    try:
        yield _watchers[-1]
    finally:
        _watchers.pop()


def bytes_of(tensor: Tensor) -> Tensor:
    """The whole of its storage, on the host."""
    storage = torch.ops.mock_gpu.relabelled(tensor, "cpu").untyped_storage()
    return torch.empty(0, dtype=torch.uint8, device="cpu").set_(storage)


def is_capturing() -> bool:
    index = library.current_device()
    return _capture is not None and _capture.place == (index, library.current_stream(index))


def wait_for_device(name: str) -> None:
    if _capture is not None:
        _capture.fail(f"{name} waits for the device")


def issue(work: Work, tensors: Sequence[Tensor], run: Callable[[], list[Tensor]]) -> None:
    """`run` may change the `tensors`, and returns those that it has made."""
    for watcher in _watchers:
        watcher.append(work)
    if _capture is None:
        run()
    else:
        _capture.add(work, tensors, run)


class Graph:
    """As `torch.cuda.CUDAGraph`. Work does run in a capture, to give shapes, but is then undone."""

    def __init__(self, *_: object, **__: object) -> None:
        self.reset()

    def reset(self) -> None:
        self._steps: list[tuple[Work, Callable[[], list[Tensor]], list[Tensor]]] = []
        self._before: dict[int, tuple[Tensor, Tensor | int]] = {}
        self._failure = ""

    def capture_begin(self, *_: object, **__: object) -> None:
        global _capture
        index = library.current_device()
        self.place = index, library.current_stream(index)
        if _capture is not None or not self.place[1]:
            raise RuntimeError("CUDA graphs must be captured singly, on a non-default stream")
        self._random_state, _capture = generators[index].get_state(), self

    def capture_end(self) -> None:
        global _capture
        _capture = None
        generators[self.place[0]].set_state(self._random_state)
        for memory, before in self._before.values():
            memory[:] = before
        if self._failure:
            self._steps.clear()
            raise RuntimeError(f"CUDA error: the capture failed earlier: {self._failure}")

    def fail(self, reason: str) -> None:
        self._failure = reason
        raise RuntimeError(f"CUDA error: not permitted when stream is capturing: {reason}")

    def add(self, work: Work, tensors: Sequence[Tensor], run: Callable[[], list[Tensor]]) -> None:
        if (work.device, work.stream) != self.place:
            self.fail(f"{work.name} is on another stream")
        for memory in map(bytes_of, tensors):
            if memory.data_ptr() not in self._before:
                self._before[memory.data_ptr()] = memory, memory.clone()
        made = run()
        for memory in map(bytes_of, made):
            self._before.setdefault(memory.data_ptr(), (memory, UNDEFINED))
        self._steps.append((work, run, made))

    def replay(self) -> None:
        if not self._steps:
            raise RuntimeError("called CUDAGraph::replay without a successful capture")
        index = self.place[0]
        for watcher in _watchers:
            watcher.append(Work("graph", index, library.current_stream(index)))
        with torch.inference_mode():
            for _, run, made in self._steps:
                for kept, new in zip(made, run(), strict=True):
                    kept.copy_(new)
