"""What is particular to one op, and what follows from its reference."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from tsfast._runtime.kernels import Buffer, Kernel, Options, Tensors
from tsfast._runtime.tracing import may_read_back
from tsfast.declarations import Flat, declaration, named

A = TypeVar("A", bound=tuple[Any, ...])
T = TypeVar("T")


class Probe(NamedTuple):
    """For `tsfast info --check`: the shapes of some tensors, and calls of the op on them."""

    shapes: list[tuple[int, ...]]
    call: Callable[..., Sequence[Tensor]]  # Takes `tsfast.ops` or `tsfast.reference` first.


class Op(Generic[A]):
    """Its methods run once for each signature."""

    name: ClassVar[str]
    # Its module in `tsfast/declarations/`, and its kernels' name in `csrc/ops/` and `kernels/`.
    declared_in: ClassVar[str]
    probe: ClassVar[Probe]
    # The tensors' names in the operators' schemas, if those are not the declared ones.
    schema_names: ClassVar[Sequence[str] | None] = None
    # The roles of the tensors whose first axis is the batch.
    batched_roles: ClassVar[Sequence[str]] = ("activation", "mask", "integers")

    def __init__(self) -> None:
        self.declaration = declaration(self.declared_in)

    def check(self, args: A) -> None:
        """Raise `TypeError` or `ValueError`. Native code trusts whatever passes."""

    def check_values(self, args: A) -> None:
        """The checks that read a tensor. This alone runs on every call."""

    def completed(self, options: Options) -> Options:
        """An exported program lacks the options that came after its release."""
        return options

    def drops(self, args: A) -> bool:
        """Whether the kernel needs a seed."""
        return False

    def output_buffers(self, args: A) -> list[Buffer]:
        """`args` are as the kernel gets them. The default is one output like the first tensor."""
        return [(args[0].shape, args[0].dtype)]

    def reference(self, args: A, seed: int | None = None) -> Sequence[Tensor]:
        """The kernel's outputs in plain PyTorch."""
        raise NotImplementedError

    def kernel(self, backend: str) -> Kernel:
        raise NotImplementedError

    def named(self, tensors: Tensors, options: Options) -> A:
        return named(self.declaration.arguments, iter(tensors), iter(options))

    def roles(self, tensors: Tensors, options: Options) -> list[str]:
        return Flat(self.declaration.arguments, self.named(tensors, options)).roles

    def rerun(self, tensors: Tensors, options: Options) -> Sequence[Tensor]:
        args = self.named(tensors, options)
        seed = getattr(args, "seed", None)
        return self.reference(args, 0 if seed is None else int(seed))

    def gradients(
        self, tensors: Tensors, options: Options, incoming: Tensors, needs: Sequence[bool]
    ) -> list[Any]:
        """By the reference. One that is not needed, or that `incoming` does not reach, is None."""
        again = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
        with torch.enable_grad():
            # Aliases, since one argument may be another, or may have been computed from it.
            pairs = zip(tensors, needs, strict=True)
            tensors = [t.view_as(t).requires_grad_() if needed else t for t, needed in pairs]
            outputs = zip(self.rerun(tensors, options), incoming, strict=False)
        used = [(y, grad.to(y)) for y, grad in outputs if grad is not None and y.requires_grad]
        if not used:
            return [None] * len(needs)
        (ys, given), wanted = zip(*used, strict=True), list(compress(tensors, needs))
        grads = iter(torch.autograd.grad(ys, wanted, given, create_graph=again, allow_unused=True))
        return [next(grads) if needed else None for needed in needs]


def placeholders(tensors: Tensors) -> list[Any]:
    """On the CPU, for a run of the reference in which only the shapes count."""

    def like(t: Tensor) -> Tensor:
        if t.is_floating_point():
            return torch.ones(t.shape, dtype=torch.float32, device="cpu")
        return t.cpu() if may_read_back(t) else torch.zeros(t.shape, dtype=t.dtype, device="cpu")

    return [None if tensor is None else like(tensor) for tensor in tensors]


def apart(function: Callable[[], T], device: torch.device | None = None) -> T:
    """In another thread, outside the caller's no_grad, autocast, dispatch modes and tracing."""
    stream = torch.cuda.current_stream(device) if device and device.type == "cuda" else None

    def run() -> T:
        if stream is not None:
            # Not as a block, whose end would select the first device and make a context there.
            torch.cuda.set_device(device)
            torch.cuda.set_stream(stream)
        # The caller may be autograd's one thread for this device, and it waits for this one.
        with torch.autograd.set_multithreading_enabled(False):
            return function()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()
