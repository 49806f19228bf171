"""The way from an op's function to its kernels.

An op builds its declared `Arguments` and calls its `FusedOp`. The first call of a signature checks
them, chooses a backend and makes a `Plan`. Later ones look that up, allocate and launch. A call
without a signature, such as one that `torch.compile` traces, goes through the registered operators.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from tsfast import backends
from tsfast._runtime import flops, operators, plan, sizes
from tsfast._runtime.kernels import CompiledKernel, Kernel
from tsfast._runtime.op import A, Op
from tsfast._runtime.plan import CONTIGUOUS_ROLES, Plan
from tsfast._runtime.seed import seed_tensor
from tsfast._runtime.signatures import recall, remember, signature
from tsfast._runtime.torch_private import any_requires_grad, autograd_apply
from tsfast._runtime.triton import TritonKernel, triton_module
from tsfast.declarations import Flat

OPS: dict[str, "FusedOp[Any]"] = {}


class _Route(NamedTuple):
    """How calls of one signature run. Without a plan, they are left to the reference."""

    plan: Plan | None = None
    conversions: Sequence[tuple[int, torch.dtype, bool]] = ()
    seed_place: int | None = None
    narrows: bool = False


class FusedOp(Op[A]):
    has_triton_kernel: ClassVar[bool] = True  # Only a `Block` can do without.

    def __init__(self) -> None:
        super().__init__()
        OPS[self.name] = self
        self._apply = autograd_apply(type(self).__name__.lstrip("_"), plan.forward, plan.backward)
        self._operator, self._takes_list = operators.register(self)

    def kernel(self, backend: str) -> Kernel:
        if backend == "cpu":
            return CompiledKernel(self.declared_in)
        return TritonKernel(self, triton_module(self.declared_in))

    def __call__(self, args: A, seed: int | Tensor | None = None) -> Sequence[Tensor] | None:
        """The outputs, in the dtype of the first tensor, or None if the reference is to run."""
        key, tensors = signature(self.name, args)
        if key is None:
            return self._through_operator(args, seed)
        plan, conversions, seed_place, narrows = recall(key) or remember(key, self._route(args))
        self.check_values(args)
        if plan is None:
            return None
        first = tensors[0]
        if conversions:
            _convert(tensors, conversions)
        if seed_place is not None:
            tensors[seed_place] = seed_tensor(seed, first)
        if torch.is_grad_enabled() and any_requires_grad(*tensors):
            outputs: Sequence[Tensor] = self._apply(plan, *tensors)
        else:
            outputs = plan.forward(tensors)
        return [output.to(first.dtype) for output in outputs] if narrows else outputs

    def _select(self, args: A, flat: Flat) -> str:
        return backends.select(self.name, args[0], others=flat.tensors)

    def _choose(self, args: A) -> tuple[str, Flat]:
        self.check(args)
        flat = Flat(self.declaration.arguments, args)
        if sizes.prefer_pytorch_on_a_gpu(self.name, args):
            return "reference", flat
        backend = self._select(args, flat)
        is_left = backend == "cpu" and sizes.prefer_pytorch(self.name, args)
        return "reference" if is_left else backend, flat

    def _route(self, args: A) -> _Route:
        backend, flat = self._choose(args)
        if backend == "reference":
            return _Route()
        conversions = _conversions(flat, backend)
        with torch.no_grad():
            _convert(flat.tensors, conversions)
        plan = Plan(self, backend, flat.tensors, flat.options)
        narrows = any(
            dtype != args[0].dtype
            for _, dtype in self.output_buffers(self.named(flat.tensors, flat.options))
        )
        seed_place = flat.roles.index("seed") if self.drops(args) else None
        return _Route(plan, conversions, seed_place, narrows)

    def _through_operator(self, args: A, seed: int | Tensor | None) -> Sequence[Tensor] | None:
        backend, flat = self._choose(args)
        self.check_values(args)
        if backend == "reference":
            return None
        tensors, first = flat.tensors, args[0]
        _convert(tensors, _conversions(flat, backend))
        if self.drops(args):
            tensors[flat.roles.index("seed")] = seed_tensor(seed, first)
        save = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
        flops.teach_counters(self)
        results = self._operator(
            *([tensors] if self._takes_list else tensors), flat.options, backend, save
        )
        return [result.to(first.dtype) for result in results[: len(self.output_buffers(args))]]


class Block(FusedOp[A]):
    """An op of many layers.

    Where no kernel serves it, its function composes the layers from the smaller ops and PyTorch's.
    """

    def fits_triton(self, args: A) -> bool:
        """Whether the Triton kernel's tiles can hold these sizes."""
        return True

    def _select(self, args: A, flat: Flat) -> str:
        wanted = backends.requested()
        is_for_triton = wanted == "triton" or (wanted == "auto" and not args[0].is_cpu)
        if is_for_triton and not (self.has_triton_kernel and self.fits_triton(args)):
            return "reference"
        return super()._select(args, flat)


def _conversions(flat: Flat, backend: str) -> list[tuple[int, torch.dtype, bool]]:
    """For each tensor that the kernel cannot take as it is: its place, dtype and contiguity."""
    conversions = []
    for place, role in enumerate(flat.roles):
        tensor = flat.tensors[place]
        if tensor is not None:
            dtype = torch.int64 if role == "integers" else torch.float32
            if role == "activation" and backend == "triton":
                dtype = tensor.dtype
            dense = role in CONTIGUOUS_ROLES
            if dtype != tensor.dtype or (dense and not tensor.is_contiguous()):
                conversions.append((place, dtype, dense))
    return conversions


def _convert(tensors: list[Any], conversions: Sequence[tuple[int, torch.dtype, bool]]) -> None:
    for place, dtype, dense in conversions:
        converted = tensors[place].to(dtype)
        tensors[place] = converted.contiguous() if dense else converted
