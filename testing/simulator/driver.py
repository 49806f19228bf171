"""Triton's real compiler and launcher for sm_80, over a stub driver, on CPU tensors."""

import contextlib
import ctypes
import functools
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from simulator.machine import Machine, Statistics
from simulator.program import Program


class _Shape(ctypes.Structure):
    _fields_ = (
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("shared_bytes", ctypes.c_uint),
        ("stream", ctypes.c_uint64),
    )


_Observer = ctypes.CFUNCTYPE(
    None, ctypes.POINTER(_Shape), ctypes.c_uint64, ctypes.POINTER(ctypes.c_void_p)
)
_parsed = functools.cache(Program)


class Kernel(NamedTuple):
    name: str
    ptx: str
    device: int  # It was loaded for this one.


class Launch(NamedTuple):
    """As the driver got it. It keeps its tensors alive, as a CUDA graph's pool does."""

    ptx: str
    programs: int
    threads: int
    shared_bytes: int
    parameters: list[bytes]
    tensors: list[torch.Tensor]
    kernel: Kernel
    stream: int

    def execute(self) -> Statistics:
        return Machine(_parsed(self.ptx), *self[1:6]).run()


class Driver:
    """Make one, before Triton is imported. Outside `observed`, a launch does nothing."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory()
        library, source = (
            Path(self._folder.name, "libcuda.so.1"),
            Path(__file__).with_name("stub.c"),
        )
        options = ["-O2", "-shared", "-fPIC", f"-Wl,-soname,{library.name}"]
        subprocess.run(["cc", *options, "-o", library, source], check=True, timeout=60)
        self._stub = ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
        os.environ["TRITON_LIBCUDA_PATH"] = self._folder.name
        os.environ.pop("TRITON_INTERPRET", None)
        self.loaded: dict[int, Kernel] = {}  # By their handles.
        self._activate()

    def _activate(self) -> None:
        import triton
        from triton.backends.nvidia.driver import CudaDriver

        from tsfast import backends

        def on_load(module: int, function: int, name: str, files: dict[str, str], _: str) -> None:
            ptx = Path(files[f"{name}.ptx"]).read_text()
            self.loaded[function] = Kernel(name, ptx, active.get_current_device())

        if not (plain_name := Path(self._folder.name, "libcuda.so")).exists():
            plain_name.symlink_to("libcuda.so.1")  # Triton 3.5 links to this.
        flags = sys.getdlopenflags()
        sys.setdlopenflags(os.RTLD_LAZY)  # Triton names functions that no launch calls.
        self._active = active = CudaDriver()
        sys.setdlopenflags(flags)
        self._plain_call = active.launcher_cls.__call__
        active.get_current_device = lambda: 0
        active.get_current_stream = lambda device: 0
        active.get_device_capability = lambda device: (8, 0)
        triton.runtime.driver.set_active(active)
        triton.knobs.runtime.kernel_load_end_hook.add(on_load)
        backends.triton_takes_cpu_tensors = lambda: True

    @property
    def launch_count(self) -> int:
        return ctypes.c_uint64.in_dll(self._stub, "launch_count").value

    def run(self, launch: Launch) -> None:
        launch.execute()

    @contextlib.contextmanager
    def observed(self, then: Callable[[Launch], Any] | None = None) -> Iterator[None]:
        """Runs each launch, or hands it to `then`."""
        launcher, seen = self._active.launcher_cls, threading.local()
        slot = ctypes.c_void_p.in_dll(self._stub, "observer")
        call, outer = self._plain_call, (launcher.__call__, slot.value)

        @_Observer
        def note(shapes: Any, function: int, pointers: Any) -> None:
            shape, kernel = shapes.contents, self.loaded[function]
            sizes = enumerate(_parsed(kernel.ptx).parameter_sizes)
            parameters = [ctypes.string_at(pointers[place], size) for place, size in sizes]
            extent = shape.grid[0], shape.block[0], shape.shared_bytes
            seen.launch = Launch(kernel.ptx, *extent, parameters, [], kernel, shape.stream)

        def launch(own: Any, *arguments: Any) -> None:
            call(own, *arguments)
            if arguments[0] > 0:
                (then or self.run)(seen.launch._replace(tensors=list(_tensors_in(arguments))))

        launcher.__call__, slot.value = launch, ctypes.cast(note, ctypes.c_void_p).value
        try:
            yield
        finally:
            launcher.__call__, slot.value = outer


def _tensors_in(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _tensors_in(part)
