"""One interface to the kernels of both fused backends."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from tsfast import backends
from tsfast.declarations import Declaration, named

Tensors = Sequence[Any]  # Each item is a Tensor or None.
Options = Sequence[float]
FlatArguments = tuple[Tensors, Options]
Buffer = tuple[Sequence[int], torch.dtype]


class Kernel(Protocol):
    """Takes the flat form of its declaration. The extension's kernels have the last two methods."""

    def saved_buffers(self, arguments: FlatArguments, /) -> list[Buffer]:
        """What forward leaves for backward, besides the arguments."""

    def forward(
        self, arguments: FlatArguments, outputs: Tensors, saved: Tensors, threads: int, /
    ) -> None: ...

    def backward(
        self,
        arguments: FlatArguments,
        incoming: Tensors,
        saved: Tensors,
        grads: Tensors,
        threads: int,
        /,
    ) -> None: ...


class CompiledKernel:
    """From `csrc/ops/`, for the instruction set in use."""

    def __init__(self, name: str) -> None:
        assert backends.extension is not None
        kernels = backends.extension.builds[backends.instruction_set()]
        if name not in kernels:
            raise ImportError(
                f"tsfast's extension has no {name}; install tsfast again to rebuild it"
            )
        self.entry = kernels[name]
        self.forward, self.backward = self.entry.forward, self.entry.backward
        self.saves: bool = self.entry.saves

    def saved_buffers(self, arguments: FlatArguments) -> list[Buffer]:
        if not self.saves:
            return []
        shapes = [None if tensor is None else tensor.shape for tensor in arguments[0]]
        return [((self.entry.saved_floats(shapes, arguments[1]),), torch.float32)]


class PythonKernel:
    """Gives names to the arguments of `code`, which is a module of `kernels/` or is like one.

    That has `forward(args, outputs, saved)` and `backward(args, incoming, saved, grads)`, and
    `saved_buffers(args)` if it saves anything.
    """

    def __init__(self, declaration: Declaration, code: Any) -> None:
        self._declaration, self._code = declaration, code

    def _arguments(self, tensors: Tensors, options: Options) -> Any:
        return named(self._declaration.arguments, iter(tensors), iter(options))

    def _outputs(self, tensors: Tensors) -> Any:
        return named(self._declaration.outputs, iter(tensors), iter(()))

    def saved_buffers(self, arguments: FlatArguments) -> list[Buffer]:
        if not hasattr(self._code, "saved_buffers"):
            return []
        return self._code.saved_buffers(self._arguments(*arguments))

    def forward(self, arguments: FlatArguments, outputs: Tensors, saved: Tensors, _: int) -> None:
        self._code.forward(self._arguments(*arguments), self._outputs(outputs), saved)

    def backward(
        self, arguments: FlatArguments, incoming: Tensors, saved: Tensors, grads: Tensors, _: int
    ) -> None:
        tensors, options = arguments
        args, wanted = self._arguments(tensors, options), self._arguments(grads, options)
        self._code.backward(args, self._outputs(incoming), saved, wanted)


class NamedCompiledKernel:
    """A compiled kernel, called as a module of `kernels/` is. Its options must be numbers."""

    def __init__(self, name: str) -> None:
        self._kernel = CompiledKernel(name)

    def forward(self, args: Any, outputs: Any, saved: Sequence[Tensor]) -> None:
        self._kernel.forward(args, outputs, saved, torch.get_num_threads())

    def backward(self, args: Any, incoming: Any, saved: Sequence[Tensor], grads: Any) -> None:
        self._kernel.backward(args, incoming, saved, grads, torch.get_num_threads())
