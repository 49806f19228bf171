"""A case as a function to time, and the check that comes before the timing."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import tsfast
from cases import Call
from cases.parity import assert_parity, results


def leaves_of(call: Call, device: str, frozen: Sequence[int] = ()) -> list[Tensor]:
    return [
        t.to(device).detach().requires_grad_(i not in frozen) for i, t in enumerate(call.tensors)
    ]


def with_backward(forward: Callable[[], Any], leaves: Sequence[Tensor]) -> Callable[[], object]:
    wanted = [leaf for leaf in leaves if leaf.requires_grad]
    first = forward()
    incoming = [torch.randn_like(y) for y in (first if isinstance(first, tuple) else [first])]
    return lambda: torch.autograd.grad(forward(), wanted, incoming, allow_unused=True)


def both_passes(
    call: Call,
    device: str,
    module: Any = tsfast.ops,
    frozen: Sequence[int] = (),
    lazily: bool = False,
) -> Callable[[], object]:
    """With `lazily`, the op does not run until the result is called."""
    leaves = leaves_of(call, device, frozen)
    if not lazily:
        return with_backward(lambda: call.function(module, *leaves), leaves)
    shapes = [y.shape for y in call(*leaves_of(call, "meta"), module=tsfast.reference)]
    incoming = [torch.randn(shape, device=device) for shape in shapes]
    wanted = [leaf for leaf in leaves if leaf.requires_grad]
    return lambda: torch.autograd.grad(call.function(module, *leaves), wanted, incoming)


def assert_close(got: Sequence[Tensor], expected: Sequence[Tensor]) -> None:
    """Between two float32 runs, of which either may have a few leaky ReLUs on their other side."""
    for mine, theirs in zip(got, expected, strict=True):
        assert (mine - theirs).norm() <= 1e-2 * theirs.norm() + 1e-4


def check_batch(call: Call, device: str) -> None:
    """The whole batch, against the reference in float32."""
    tensors = [tensor.to(device) for tensor in call.tensors]
    got, incoming = results(call, tensors)
    assert_close(got, results(call, tensors, incoming, tsfast.reference)[0])


def check_one_sample(call: Call, device: str) -> None:
    """The strict bound of the tests, whose float64 would take minutes on a large batch."""
    assert_parity(
        call,
        [(t[:1] if i < call.activations else t).to(device) for i, t in enumerate(call.tensors)],
    )
