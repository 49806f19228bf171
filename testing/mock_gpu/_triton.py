"""Triton's launches on the mock devices."""

import ctypes

import torch
from torch import Tensor

from mock_gpu import _queue
from simulator.driver import Driver, Launch


class MockDriver(Driver):
    """A launch goes to the current device and stream, and must find its tensors there."""

    def __init__(self, library: ctypes.CDLL) -> None:
        super().__init__()
        self._active.get_current_device = library.current_device
        self._active.get_current_stream = library.current_stream
        self._for_good = self.observed()
        self._for_good.__enter__()

    def run(self, launch: Launch) -> None:
        name, index = f"triton::{launch.kernel.name}", self._active.get_current_device()
        if strangers := {t.device for t in launch.tensors} - {torch.device("cuda", index)}:
            raise RuntimeError(f"CUDA error: {name} on cuda:{index} accessed {strangers.pop()}")
        if launch.kernel.device != index:
            raise RuntimeError(f"CUDA error: {name} was loaded for another device")

        def run() -> list[Tensor]:
            launch.execute()
            return []

        _queue.issue(_queue.Work(name, index, launch.stream), launch.tensors, run)
