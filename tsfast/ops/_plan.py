"""Running a kernel: the allocations, the launch, and the autograd node of eager mode."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from itertools import starmap
from typing import Any, NoReturn

import torch
from torch import Tensor, get_num_threads, is_grad_enabled
from torch._C import _are_functorch_transforms_active
from torch._C._functorch import is_legacy_batchedtensor

from tsfast.ops._kernels import Buffer, Kernel, Options, Tensors

# What Inductor's code allocates with. It takes a fifth of the time of `new_empty`.
empty_on_cpu = torch._C._dynamo.guards._empty_strided_cpu  # type: ignore[attr-defined]


class Plan:
    """All that is the same for every call of one signature. It holds no tensor."""

    def __init__(
        self,
        name: str,
        kernel: Kernel,
        tensors: Tensors,
        options: Options,
        outputs: list[Buffer],
        weights: Sequence[int],
        reference: Callable[[Tensors, Options], Sequence[Tensor]],
    ) -> None:
        """`weights` are the places of the tensors that the kernel needs contiguous."""
        self.name, self.kernel, self.weights, self.reference = name, kernel, weights, reference
        self.options, self._empty = tuple(options), allocator(tensors[0].device)
        self._outputs = [_laid_out(*buffer) for buffer in outputs]
        self._saved = [_laid_out(*buffer) for buffer in kernel.saved_buffers((tensors, options))]
        self._grads = [() if t is None else _laid_out(t.shape, t.dtype) for t in tensors]
        self.saves = bool(self._saved)
        self._has_work = 0 not in outputs[0][0]

    def new_saved(self) -> list[Tensor]:
        return list(starmap(self._empty, self._saved))

    def forward(self, tensors: Tensors, saved: Tensors = ()) -> list[Tensor]:
        outputs = list(starmap(self._empty, self._outputs))
        if self._has_work:
            self.kernel.forward((tensors, self.options), outputs, saved, get_num_threads())
            return outputs
        return [output.zero_() for output in outputs]

    def backward(
        self, tensors: Tensors, incoming: Tensors, saved: Tensors, needs: Sequence[bool]
    ) -> list[Tensor | None]:
        empty, grads, has_work = self._empty, [], False
        for layout, needed in zip(self._grads, needs, strict=False):
            grads.append(empty(*layout) if needed else None)
        for grad in incoming:
            if grad is not None:
                has_work = self._has_work
                if grad.is_neg():
                    incoming = [None if one is None else one.resolve_neg() for one in incoming]
        if has_work:
            self.kernel.backward((tensors, self.options), incoming, saved, grads, get_num_threads())
            return grads
        return [None if grad is None else grad.zero_() for grad in grads]


def contiguous_strides(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(max(n, 1) for n in shape[dim + 1 :]) for dim in range(len(shape)))


def _laid_out(shape: Sequence[int], dtype: torch.dtype) -> tuple[Any, ...]:
    return tuple(shape), contiguous_strides(shape), dtype


def allocator(device: torch.device) -> Callable[..., Tensor]:
    """It takes a shape, strides and a dtype."""
    return empty_on_cpu if device.type == "cpu" else partial(_empty_on, device)


def _empty_on(device: torch.device, shape: Any, strides: Any, dtype: torch.dtype) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=dtype, device=device)


def with_contiguous(tensors: Tensors, places: Sequence[int]) -> list[Any]:
    """A tensor that went through a compiler or a saved-tensor hook may have changed its layout."""
    restored = list(tensors)
    for place in places:
        restored[place] = restored[place].contiguous()
    return restored


def refuse_second_derivatives(name: str) -> NoReturn:
    raise RuntimeError(
        f"the fused {name} has no second derivative, which create_graph=True asks for; "
        'run the forward pass under tsfast.use_backend("reference")'
    )


class _ReferenceBackward(threading.local):
    """Ops called within it can take second derivatives and batches of gradients.

    Their backward pass then runs the reference again, with the same mask. That is slow, so an op
    that a user calls says so instead. But a swapped module has to do all that the plain one did.
    """

    depth = 0

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *_: object) -> None:
        self.depth -= 1


reference_backward = _ReferenceBackward()


def _is_beyond_kernels(incoming: Tensors) -> bool:
    if is_grad_enabled() or _are_functorch_transforms_active():
        return True
    return any(grad is not None and is_legacy_batchedtensor(grad) for grad in incoming)


def _through_reference(
    plan: Plan, tensors: Tensors, incoming: Tensors, needs: Sequence[bool]
) -> list[Tensor | None]:
    again = is_grad_enabled()
    with torch.enable_grad():
        # Aliases, since one argument may be another, or may have been computed from it.
        tensors = [t.view_as(t) if needed else t for t, needed in zip(tensors, needs, strict=True)]
        outputs = plan.reference(tensors, plan.options)
    pairs = zip(outputs, incoming, strict=True)
    used = [(y, grad) for y, grad in pairs if grad is not None and y.requires_grad]
    wanted = [t for t, needed in zip(tensors, needs, strict=True) if needed]
    ys, given = [y for y, _ in used], [grad for _, grad in used]
    grads = iter(torch.autograd.grad(ys, wanted, given, create_graph=again, allow_unused=True))
    return [next(grads) if needed else None for needed in needs]


def _forward(ctx: Any, plan: Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
    saved = plan.new_saved() if plan.saves else ()
    ctx.plan, ctx.to_save, ctx.materialize_grads = plan, (*tensors, *saved), False
    ctx.may_use_reference = reference_backward.depth
    return tuple(plan.forward(tensors, saved))


def _backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
    plan, needs, kept = ctx.plan, ctx.needs_input_grad[1:], ctx.saved_tensors
    tensors, saved = kept[: len(needs)], kept[len(needs) :]
    if ctx.may_use_reference and _is_beyond_kernels(incoming):
        return None, *_through_reference(plan, tensors, incoming, needs)
    if is_grad_enabled():
        refuse_second_derivatives(plan.name)
    if plan.weights:
        tensors = with_contiguous(tensors, plan.weights)
    if saved:
        saved = list(map(Tensor.contiguous, saved))
    return None, *plan.backward(tensors, incoming, saved, needs)


def autograd_apply(
    name: str, forward: Callable[..., Any] = _forward, backward: Callable[..., Any] = _backward
) -> Callable[..., tuple[Tensor, ...]]:
    """`apply(plan, *tensors)`, which makes autograd nodes that have this name."""
    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(name, (torch.autograd.Function,), methods)
    function._backward_cls.apply = backward  # The default only looks it up, on every call.
    # Function.apply takes 10 µs, and only adds support for the tensors of torch.func. Those have no
    # signature, so they never get here.
    return super(torch.autograd.Function, function).apply
