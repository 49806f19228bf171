"""The way from an op's function to its kernels.

An op builds its declared `Arguments` and calls its `FusedOp`. The first call of a signature checks
them, chooses a backend and makes a `Plan`. Later ones look that up, allocate and launch. A call
without a signature, such as one that `torch.compile` traces, goes through the registered operators.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch._C import _any_requires_grad

from tsfast import backends
from tsfast.declarations._layout import Flat, declaration, named
from tsfast.ops import _operators
from tsfast.ops._kernels import Buffer, CompiledKernel, Kernel, Options, Tensors
from tsfast.ops._plan import Plan, autograd_apply
from tsfast.ops._seed import seed_tensor
from tsfast.ops._signatures import known, remember, signature
from tsfast.ops._triton import TritonKernel, triton_module

A = TypeVar("A", bound=tuple[Any, ...])

_CONTIGUOUS_ROLES = ("weight", "integers")

OPS: dict[str, "FusedOp[Any]"] = {}


class Probe(NamedTuple):
    """For `tsfast info --check`: the shapes of some tensors, and calls of the op on them."""

    shapes: list[tuple[int, ...]]
    call: Callable[..., Sequence[Tensor]]  # Takes `tsfast.ops` or `tsfast.reference` first.


class _Route(NamedTuple):
    """How calls of one signature run. Without a plan, they are left to the reference."""

    plan: Plan | None = None
    conversions: Sequence[tuple[int, torch.dtype, bool]] = ()
    seed_place: int | None = None
    narrows: bool = False


class FusedOp(Generic[A]):
    """A subclass says what is particular to one op. Its methods run once for each signature."""

    name: ClassVar[str]
    # Its module in `tsfast/declarations/`, and its kernels' name in `csrc/ops/` and `kernels/`.
    declared_in: ClassVar[str]
    probe: ClassVar[Probe]
    # The tensors' names in the operators' schemas, if those are not the declared ones.
    schema_names: ClassVar[Sequence[str] | None] = None
    # Why `auto` leaves calls on a GPU to PyTorch, if it does. docs/gpu.md has the figures.
    loses_on_a_gpu: ClassVar[str] = ""

    def check(self, args: A) -> None:
        """Raise `TypeError` or `ValueError`. Native code trusts whatever passes."""

    def check_values(self, args: A) -> None:
        """The checks that read a tensor. This alone runs on every call."""

    def reference_is_faster(self, args: A) -> bool:
        """On a CPU. Only `auto` asks."""
        return False

    def drops(self, args: A) -> bool:
        """Whether the kernel needs a seed."""
        return False

    def output_buffers(self, args: A) -> list[Buffer]:
        """`args` are as the kernel gets them. The default is one output like the first tensor."""
        return [(args[0].shape, args[0].dtype)]

    def reference(self, args: A, seed: int | None = None) -> Sequence[Tensor]:
        """The outputs in plain PyTorch. `accelerate` and the check of Triton kernels need it."""
        raise NotImplementedError

    def kernel(self, backend: str) -> Kernel:
        if backend == "cpu":
            return CompiledKernel(self.declared_in)
        return TritonKernel(self, triton_module(self.declared_in))

    def __init__(self) -> None:
        OPS[self.name] = self
        self.declaration = declaration(self.declared_in)
        self._apply = autograd_apply(type(self).__name__.lstrip("_"))
        self._operator, self._takes_list = _operators.register(self)

    def __call__(self, args: A, seed: int | None = None) -> Sequence[Tensor] | None:
        """The outputs, in the dtype of the first tensor, or None if the reference is to run."""
        key, tensors = signature(self.name, args)
        if key is None:
            return self._through_operator(args, seed)
        plan, conversions, seed_place, narrows = known.get(key) or remember(key, self._route(args))
        self.check_values(args)
        if plan is None:
            return None
        first = tensors[0]
        if conversions:
            _convert(tensors, conversions)
        if seed_place is not None:
            tensors[seed_place] = seed_tensor(seed, first)
        if torch.is_grad_enabled() and _any_requires_grad(*tensors):
            outputs: Sequence[Tensor] = self._apply(plan, *tensors)
        else:
            outputs = plan.forward(tensors)
        return [output.to(first.dtype) for output in outputs] if narrows else outputs

    def plan(self, backend: str, tensors: Tensors, options: Options) -> Plan:
        """For the flat arguments, as the kernel gets them."""
        args = self.named(tensors, options)
        roles = Flat(self.declaration.arguments, args).roles
        weights = [
            place
            for place, role in enumerate(roles)
            if role in _CONTIGUOUS_ROLES and tensors[place] is not None
        ]
        outputs = self.output_buffers(args)
        return Plan(self.name, self.kernel(backend), tensors, options, outputs, weights, self.rerun)

    def rerun(self, tensors: Tensors, options: Options) -> Sequence[Tensor]:
        args = self.named(tensors, options)
        seed = getattr(args, "seed", None)
        return self.reference(args, 0 if seed is None else int(seed))

    def named(self, tensors: Tensors, options: Options) -> A:
        return named(self.declaration.arguments, iter(tensors), iter(options))

    def _select(self, args: A, flat: Flat) -> str:
        if self.loses_on_a_gpu and backends.would_choose_triton(args[0]):
            return "reference"
        return backends.select(self.name, args[0], others=flat.tensors)

    def _choose(self, args: A) -> tuple[str, Flat]:
        self.check(args)
        flat = Flat(self.declaration.arguments, args)
        backend = self._select(args, flat)
        may_choose = backend == "cpu" and backends.is_free_to_choose()
        return "reference" if may_choose and self.reference_is_faster(args) else backend, flat

    def _route(self, args: A) -> _Route:
        backend, flat = self._choose(args)
        if backend == "reference":
            return _Route()
        conversions = _conversions(flat, backend)
        with torch.no_grad():
            _convert(flat.tensors, conversions)
        plan = self.plan(backend, flat.tensors, flat.options)
        narrows = any(
            dtype != args[0].dtype
            for _, dtype in self.output_buffers(self.named(flat.tensors, flat.options))
        )
        seed_place = flat.roles.index("seed") if self.drops(args) else None
        return _Route(plan, conversions, seed_place, narrows)

    def _through_operator(self, args: A, seed: int | None) -> Sequence[Tensor] | None:
        backend, flat = self._choose(args)
        self.check_values(args)
        if backend == "reference":
            return None
        tensors, first = flat.tensors, args[0]
        _convert(tensors, _conversions(flat, backend))
        if self.drops(args):
            tensors[flat.roles.index("seed")] = seed_tensor(seed, first)
        save = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
        results = self._operator(
            *([tensors] if self._takes_list else tensors), flat.options, backend, save
        )
        return [result.to(first.dtype) for result in results[: len(self.output_buffers(args))]]


class Block(FusedOp[A]):
    """An op of many layers, with CPU kernels alone.

    Where the reference would run, and on the Triton backend, its function composes the layers from
    the smaller ops and PyTorch's own.
    """

    def _select(self, args: A, flat: Flat) -> str:
        wanted = backends.requested()
        if wanted == "triton" or (wanted == "auto" and not args[0].is_cpu):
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
            dense = role in _CONTIGUOUS_ROLES
            if dtype != tensor.dtype or (dense and not tensor.is_contiguous()):
                conversions.append((place, dtype, dense))
    return conversions


def _convert(tensors: list[Any], conversions: Sequence[tuple[int, torch.dtype, bool]]) -> None:
    for place, dtype, dense in conversions:
        converted = tensors[place].to(dtype)
        tensors[place] = converted.contiguous() if dense else converted
