"""What `torch.cuda` calls in a CUDA build: devices, streams, generators and graphs."""

import itertools
from types import SimpleNamespace
from typing import Any

import torch

from mock_gpu import _queue
from mock_gpu._native import library

# The devices that were made current. From CUDA 12 on, that alone costs a context on each.
selected: set[int] = set()

_stream_ids = itertools.count(1)


def _index(device: Any) -> int:
    return torch.cuda._get_device_index(device, optional=True)


def _select(index: int) -> None:
    if index >= len(_queue.generators):
        raise RuntimeError("CUDA error: invalid device ordinal")
    if index >= 0 and index != library.current_device():
        selected.add(index)
        library.select_device(index)


def _exchange(index: int) -> int:
    before = library.current_device()
    _select(index)
    return before


def _restore(index: int) -> int:
    """A guard goes back to a device without making a context there."""
    before = library.current_device()
    if index >= 0:
        library.select_device(index)
    return before


def _select_stream(stream_id: int, device_index: int, device_type: int) -> None:
    _select(device_index)
    library.select_stream(device_index, stream_id)


class _Stream:
    """Work is done when it is issued, so no stream has to wait for another."""

    device_type = 1

    def __init__(self, device: Any = None, priority: int = 0, **known: int) -> None:
        self.device_index = known["device_index"] if known else _index(device)
        self.stream_id = self.cuda_stream = known["stream_id"] if known else next(_stream_ids)
        self.device = torch.device("cuda", self.device_index)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Stream) and vars(self) == vars(other)

    def wait_stream(self, other: "_Stream") -> None:
        pass

    def synchronize(self) -> None:
        _queue.wait_for_device("synchronize")


def install() -> None:
    count = len(_queue.generators)
    natives = dict(
        getDevice=lambda: library.current_device(),  # Dynamo cannot hash a C function.
        setDevice=_select,
        getDeviceCount=lambda: count,
        getCurrentRawStream=lambda index: library.current_stream(index),
        getCurrentStream=lambda index: (library.current_stream(index), index, 1),
        getDefaultStream=lambda index: (0, index, 1),
        setStream=_select_stream,
        synchronize=lambda: _queue.wait_for_device("synchronize"),
        emptyCache=lambda: None,
    )
    vars(torch._C).update({f"_cuda_{name}": function for name, function in natives.items()})
    torch._C._host_emptyCache = lambda: None
    properties = SimpleNamespace(
        name="mock GPU", major=8, minor=0, multi_processor_count=108, total_memory=2**35
    )
    vars(torch.cuda).update(
        _initialized=True,
        _exchange_device=_exchange,
        _maybe_exchange_device=_restore,
        is_available=lambda: True,
        device_count=lambda: count,
        get_device_properties=lambda device=None: properties,
        is_bf16_supported=lambda including_emulation=True: True,
        is_current_stream_capturing=_queue.is_capturing,
        default_generators=tuple(_queue.generators),
        Stream=_Stream,
        CUDAGraph=_queue.Graph,
    )
    vars(torch.accelerator).update(
        current_accelerator=lambda check_available=False: torch.device("cuda"),
        device_count=lambda: count,
    )
