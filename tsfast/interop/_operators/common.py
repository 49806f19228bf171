"""What the operators share: which tensors they take, new tensors, and the way to a kernel."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from tsfast import backends
from tsfast._runtime.plan import contiguous_strides, is_beyond_kernels
from tsfast._runtime.signatures import is_traced
from tsfast._runtime.torch_private import autograd_apply, empty_on_cpu


class _Forced(threading.local):
    """Under `use_backend("cpu")`, an operator takes every size."""

    is_on = False


forced = _Forced()


def is_worth(size: float, least: float) -> bool:
    return size >= least or (forced.is_on and size > 0)


def are_plain(*tensors: Any) -> bool:
    """Each is None, or ordinary float32 memory on the CPU."""
    for t in tensors:
        if t is not None and not (
            type(t) in (Tensor, Parameter)
            and t.dtype is torch.float32
            and t.is_cpu
            and t.layout is torch.strided
            and not (t.is_nested or t.is_neg())
        ):
            return False
    return True


def kernel(name: str) -> Any:
    extension: Any = backends.extension
    return extension.builds[backends.instruction_set()][name]


def run(name: str, arguments: Sequence[Any], result: Tensor) -> None:
    kernel(name).forward(arguments, (result,), (), torch.get_num_threads())


def run_backward(name: str, arguments: Sequence[Any], incoming: Tensor, *grads: Any) -> None:
    kernel(name).backward(arguments, (incoming,), (), grads, torch.get_num_threads())


def empty(*shape: int) -> Tensor:
    tensor: Tensor = empty_on_cpu(shape, contiguous_strides(shape), torch.float32)
    return tensor


def copy(to: Tensor, x: Tensor) -> Tensor:
    """PyTorch's own copy is slow where it transposes."""
    if x.dim() != 3:
        return to.copy_(x)
    run("relayout", (x,), to)
    return to


def differentiable(
    name: str,
    forward: Callable[..., Tensor],
    backward: Callable[..., Sequence[Tensor | None]],
    plain: Callable[..., Tensor],
) -> Callable[..., Tensor]:
    """A function of some options and then of tensors or Nones, all of which it saves.

    `backward` takes the incoming gradient and which gradients are needed, and then the same. For
    second derivatives and the like, `plain` stands in for `forward`.
    """

    def there(ctx: Any, options: Any, *tensors: Any) -> Tensor:
        ctx.options = options
        ctx.save_for_backward(*tensors)
        return forward(options, *tensors)

    def back(ctx: Any, g: Tensor) -> Any:
        needs, tensors = ctx.needs_input_grad[1:], ctx.saved_tensors
        if kernels_take(g):
            return None, *backward(g, needs, ctx.options, *tensors)
        again = torch.is_grad_enabled()
        with torch.enable_grad(), torch.autocast("cpu", enabled=False):
            # Aliases, since one argument may be another.
            tensors = [t if t is None else t.view_as(t) for t in tensors]
            y = plain(ctx.options, *tensors)
        wanted = [t for t, needed in zip(tensors, needs, strict=True) if needed]
        grads = iter(torch.autograd.grad(y, wanted, g, create_graph=again))
        return None, *(next(grads) if needed else None for needed in needs)

    apply: Any = autograd_apply(name, there, back)
    return apply


def kernels_take(g: Tensor) -> bool:
    return not (is_beyond_kernels([g]) or is_traced()) and are_plain(g)


dense: Any = autograd_apply("Relayout", lambda _, x: copy(empty(*x.shape), x), lambda _, g: g)
