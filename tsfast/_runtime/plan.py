"""Running a kernel: the allocations, the launch, and the autograd node of eager mode."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from itertools import starmap
from typing import Any, NoReturn

import torch
from torch import Tensor, get_num_threads, is_grad_enabled

from tsfast._runtime import torch_private
from tsfast._runtime.kernels import Options, Tensors
from tsfast._runtime.op import Op, apart, placeholders
from tsfast._runtime.torch_private import empty_on_cpu

CONTIGUOUS_ROLES = ("weight", "integers")


class Plan:
    """All that is the same for every call of one signature. It holds no tensor."""

    def __init__(self, op: Op[Any], backend: str, tensors: Tensors, options: Options) -> None:
        """For the flat arguments, as the kernel gets them."""
        self.op, self.name, self.kernel = op, op.name, op.kernel(backend)
        roles = zip(op.roles(tensors, options), tensors, strict=True)
        # The places of the tensors that the kernel needs contiguous.
        self.weights = [
            i for i, (r, t) in enumerate(roles) if r in CONTIGUOUS_ROLES and t is not None
        ]
        self.options, self._empty = tuple(options), allocator(tensors[0].device)
        outputs = op.output_buffers(op.named(tensors, options))
        self._outputs = [_laid_out(*buffer) for buffer in outputs]
        self._saved = [_laid_out(*b) for b in self.kernel.saved_buffers((tensors, options))]
        self._grads = [() if t is None else _laid_out(t.shape, t.dtype) for t in tensors]
        self._reached: dict[tuple[bool, ...], list[bool]] = {}
        self.saves = bool(self._saved)
        self._has_work = 0 not in outputs[0][0]

    def reached(self, tensors: Tensors, incoming: Tensors, needs: Sequence[bool]) -> Sequence[bool]:
        """An optimizer skips a weight without a gradient, and decays one whose gradient is zero."""
        used = [grad is not None for grad in incoming]
        if not any(used):
            return [False] * len(needs)
        if all(used) or not any(needs[place] for place in self.weights):
            return needs

        def found() -> list[bool]:
            """By the reference on an empty batch, which costs nothing."""
            empty = [
                t[:0] if t is not None and t.dim() >= 3 and place not in self.weights else t
                for place, t in enumerate((*tensors, *incoming))
            ]
            given, grads = placeholders(empty[: len(needs)]), placeholders(empty[len(needs) :])
            with torch.autograd.set_multithreading_enabled(False):
                return [g is not None for g in self.op.gradients(given, self.options, grads, needs)]

        if (key := (*used, *needs)) not in self._reached:
            self._reached[key] = apart(found) if torch_private.count_dispatch_modes() else found()
        return self._reached[key]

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


def is_beyond_kernels(incoming: Tensors) -> bool:
    if is_grad_enabled() or torch_private.is_under_torch_func():
        return True
    return any(grad is not None and torch_private.is_batch_of_gradients(grad) for grad in incoming)


def aliases(tensors: Tensors) -> list[Any]:
    """To be saved. They keep their memory and shapes if somebody replaces the tensors' `.data`."""
    return [None if tensor is None else tensor.detach() for tensor in tensors]


def forward(ctx: Any, plan: Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
    saved = plan.new_saved() if plan.saves else ()
    with_history = tensors if reference_backward.depth else ()
    ctx.plan, ctx.start = plan, len(with_history)
    ctx.save_for_backward(*with_history, *aliases(tensors), *saved)
    ctx.set_materialize_grads(False)
    return tuple(plan.forward(tensors, saved))


def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
    plan, needs, kept, start = ctx.plan, ctx.needs_input_grad[1:], ctx.saved_tensors, ctx.start
    if start and is_beyond_kernels(incoming):
        return None, *plan.op.gradients(kept[:start], plan.options, incoming, needs)
    if is_grad_enabled():
        refuse_second_derivatives(plan.name)
    tensors, saved = kept[start : start + len(needs)], kept[start + len(needs) :]
    if plan.weights:
        tensors = with_contiguous(tensors, plan.weights)
    if saved:
        saved = list(map(Tensor.contiguous, saved))
    return None, *plan.backward(tensors, incoming, saved, plan.reached(tensors, incoming, needs))
