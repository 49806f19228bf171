"""PyTorch's operators on the mock devices: each runs its CPU kernel on the same memory."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tag, Tensor
from torch._C import DispatchKey, DispatchKeySet
from torch.utils._pytree import tree_leaves, tree_map_only

from mock_gpu import _queue
from mock_gpu._native import library

# These have one kernel for all devices, which then looks for CUDA's own code.
_BY_DEVICE = {"aten::copy_", "aten::convolution", "aten::convolution_backward"}
# These change or read a tensor's description, and not its values.
_DESCRIBING = {"resize_", "set_", "is_set_to"}
# These take their indices from the host too.
_INDEXING = {"index", "_index_put_impl_"}

_library = torch.library.Library("aten", "IMPL")
_relabelled = torch.ops.mock_gpu.relabelled.default
_ON_CPU = DispatchKeySet(DispatchKey.CPU)
_ABOVE = DispatchKeySet(DispatchKey.AutocastCPU) | DispatchKeySet(DispatchKey.ADInplaceOrView)


def install() -> None:
    on_cpu = torch._C._dispatch_get_registrations_for_dispatch_key("CPU")
    for name in sorted(_BY_DEVICE.union(name for name in on_cpu if name.startswith("aten::"))):
        base, _, overload = name.removeprefix("aten::").partition(".")
        op = getattr(getattr(torch.ops.aten, base), overload or "default")
        describes = op.is_view or Tag.inplace_view in op.tags or base in _DESCRIBING
        _library.impl(op, partial(op.redispatch, _ON_CPU) if describes else _Kernel(op), "CUDA")


class _Kernel:
    def __init__(self, op: Any) -> None:
        self.op, self.base = op, op.overloadpacket.__name__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with torch._C.DisableTorchFunction():
            return self._run(args, kwargs)

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if not torch._C._should_allow_numbers_as_tensors(self.base):  # Python got them unwrapped.
            kinds = (str(argument.type) for argument in self.op._schema.arguments)
            args = tuple(torch.as_tensor(a) if next(kinds) == "Tensor" else a for a in args)
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor)]
        device = self._device(given, kwargs.get("device"))
        if "device" in kwargs:
            kwargs = kwargs | {"device": "cpu"}
        if self._waits(given):
            _queue.wait_for_device(self.op.name())
        # What is read from the host is read now, and not when a graph is replayed.
        aliases = {id(t): _relabelled(t, "cpu") if t.is_cuda else t.detach().clone() for t in given}
        if self.base == "copy_" and not args[0].is_cuda:
            aliases[id(args[0])] = _relabelled(args[0], "cpu")
        on_host = tree_map_only(Tensor, lambda t: aliases[id(t)], (args, kwargs))
        originals = {id(aliases[id(t)]): t for t in given}
        results = []

        def run() -> list[Tensor]:
            with torch._C._ExcludeDispatchKeyGuard(_ABOVE), self._drawing_on(device):
                self._be_strict(*on_host[0])
                results[:] = [self.op(*on_host[0], **on_host[1])]
            made = [t for t in tree_leaves(results) if isinstance(t, Tensor)]
            if self.base in ("empty", "empty_strided"):
                _queue.bytes_of(made[0]).fill_(_queue.UNDEFINED)
            return [t for t in made if id(t) not in originals]

        def returned(t: Tensor) -> Tensor:
            if id(t) not in originals:
                return _relabelled(t, device)
            if t.shape != originals[id(t)].shape:  # An `out=` that the kernel has resized.
                originals[id(t)].set_(_relabelled(t, device))
            return originals[id(t)]

        if self.base in ("empty", "empty_strided"):  # An allocation is no work.
            run()
        else:
            work = _queue.Work(self.op.name(), device.index, library.current_stream(device.index))
            _queue.issue(work, [t for t in given if t.is_cuda], run)
        return tree_map_only(Tensor, returned, results.pop())

    def _device(self, tensors: list[Tensor], named: torch.device | None) -> torch.device:
        if named is not None:
            index = library.current_device() if named.index is None else named.index
            return torch.device("cuda", index)
        device = next(t.device for t in tensors if t.is_cuda)
        for t in tensors[: 1 if self.base in _INDEXING else None]:
            if t.device != device and (t.is_cuda or t.dim()) and self.base != "copy_":
                raise RuntimeError(
                    f"Expected all tensors to be on the same device, but {self.op.name()} found "
                    f"{device} and {t.device}"
                )
        return device

    def _waits(self, tensors: list[Tensor]) -> bool:
        if self.base in _INDEXING:
            indices = [t for t in tensors[1:] if t.dim()]
            return any(t.dtype == torch.bool or not t.is_cuda for t in indices)
        if self.base == "copy_":
            return not all(t.is_cuda for t in tensors)
        return bool({Tag.data_dependent_output, Tag.dynamic_output_shape} & set(self.op.tags))

    @contextlib.contextmanager
    def _drawing_on(self, device: torch.device) -> Iterator[None]:
        """Each device has its own stream of random numbers."""
        if Tag.nondeterministic_seeded not in self.op.tags:
            yield
            return
        host, own = torch.default_generator, _queue.generators[device.index]
        before = host.get_state()
        host.set_state(own.get_state())
        try:
            yield
        finally:
            own.set_state(host.get_state())
            host.set_state(before)

    def _be_strict(self, *args: Any) -> None:
        """The CPU ignores the imaginary parts that a real signal cannot have. cuFFT may not."""
        if self.base == "_fft_c2r" and len(args[1]) == 1:
            spectrum, (dim,), _, length = args
            ends = [0] if length % 2 else [0, length // 2]
            imaginary = torch.stack([spectrum.select(dim, end).imag for end in ends])
            if imaginary.nan_to_num(0, 0, 0).any():
                raise RuntimeError("cuFFT's result is undefined: the spectrum is not Hermitian")
