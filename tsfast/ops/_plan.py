"""Running a kernel: the allocations, the launch, and the autograd node of eager mode."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, get_num_threads

from tsfast.ops._kernels import Buffer, Kernel, Options, Tensors


class Plan:
    """All that is the same for every call of one signature. It holds no tensor."""

    __slots__ = ("_has_work", "kernel", "name", "options", "outputs", "saved", "weights")

    def __init__(
        self,
        name: str,
        kernel: Kernel,
        tensors: Tensors,
        options: Options,
        outputs: list[Buffer],
        weights: Sequence[int],
    ) -> None:
        """`weights` are the places of the tensors that the kernel needs contiguous."""
        self.name, self.kernel, self.options = name, kernel, tuple(options)
        self.outputs, self.weights = outputs, weights
        self.saved = kernel.saved_buffers((tensors, options))
        self._has_work = 0 not in outputs[0][0]

    def forward(self, tensors: Tensors, saved: Tensors = ()) -> list[Tensor]:
        outputs = allocate(tensors[0], self.outputs)
        if self._has_work:
            self.kernel.forward((tensors, self.options), outputs, saved, get_num_threads())
            return outputs
        return [output.zero_() for output in outputs]

    def backward(
        self, tensors: Tensors, incoming: Tensors, saved: Tensors, needs: Sequence[bool]
    ) -> list[Tensor | None]:
        grads = allocate_grads(tensors, needs)
        incoming = [None if grad is None else grad.resolve_neg() for grad in incoming]
        for grad in incoming:
            if grad is not None and self._has_work:
                arguments = (tensors, self.options)
                self.kernel.backward(arguments, incoming, saved, grads, get_num_threads())
                return grads
        return [None if grad is None else grad.zero_() for grad in grads]


def allocate(like: Tensor, buffers: list[Buffer]) -> list[Tensor]:
    return [like.new_empty(shape, dtype=dtype) for shape, dtype in buffers]


def allocate_grads(tensors: Tensors, needs: Sequence[bool]) -> list[Tensor | None]:
    return [
        (torch.empty_like(tensor) if tensor.is_contiguous() else tensor.new_empty(tensor.shape))
        if needed
        else None
        for tensor, needed in zip(tensors, needs, strict=False)
    ]


def with_contiguous(tensors: Tensors, places: Sequence[int]) -> list[Any]:
    """A tensor that went through a compiler or a saved-tensor hook may have changed its layout."""
    restored = list(tensors)
    for place in places:
        restored[place] = restored[place].contiguous()
    return restored


def refuse_second_derivatives(name: str) -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(
            f"the fused {name} has no second derivative, which create_graph=True asks for; "
            'run the forward pass under tsfast.use_backend("reference")'
        )


def _forward(ctx: Any, plan: Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
    saved = allocate(tensors[0], plan.saved)
    outputs = plan.forward(tensors, saved)
    ctx.plan = plan
    ctx.save_for_backward(*tensors, *saved)
    ctx.set_materialize_grads(False)
    return tuple(outputs)


def _backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
    plan, needs, kept = ctx.plan, ctx.needs_input_grad[1:], ctx.saved_tensors
    refuse_second_derivatives(plan.name)
    tensors = with_contiguous(kept[: len(needs)], plan.weights)
    saved = [tensor.contiguous() for tensor in kept[len(needs) :]]
    return None, *plan.backward(tensors, incoming, saved, needs)


def autograd_apply(name: str) -> Callable[..., tuple[Tensor, ...]]:
    """`apply(plan, *tensors)`, which makes autograd nodes that have this name."""
    methods = {"forward": staticmethod(_forward), "backward": staticmethod(_backward)}
    function: Any = type(name, (torch.autograd.Function,), methods)
    # Function.apply takes 10 µs, and only adds support for the tensors of torch.func. Those have no
    # signature, so they never get here.
    return super(torch.autograd.Function, function).apply
