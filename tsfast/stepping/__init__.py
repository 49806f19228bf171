"""A whole training step as one call: native on a CPU, and a CUDA graph on a GPU."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from tsfast._runtime import gate
from tsfast._runtime.checks import check_choice, check_number
from tsfast.stepping._graphs import Graphs
from tsfast.stepping._loop import LOSSES, Loop
from tsfast.stepping._native import Native

__all__ = ["fused_step"]


def fused_step(
    model: nn.Module,
    optimizer: Optimizer,
    loss: str | Callable[[Any, Any], Tensor],
    *,
    max_grad_norm: float | None = None,
) -> Callable[[Any, Any], Tensor]:
    """Make `step(x, y)`, which trains `model` on one batch and returns the detached loss.

    It does what these lines do, with the same results to rounding and the same dropout masks:

        optimizer.zero_grad()
        loss(model(x), y).backward()
        optimizer.step()

    The optimizer stays yours: schedulers, `state_dict` and ordinary steps in between all work.
    What cannot be fused runs those lines, and the logger `tsfast.gate` says why, once. The next
    step may write over each parameter's `grad`, so copy one that you keep.

    Args:
        loss: `"mse"`, `"l1"`, or a function of the model's result and `y`.
        max_grad_norm: Clip the norm of all the optimizer's gradients together to this.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}")
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be a torch.optim.Optimizer; got {type(optimizer).__name__}"
        )
    if not callable(loss):
        check_choice("loss, unless it is a function,", loss, LOSSES)
    if max_grad_norm is not None:
        check_number("max_grad_norm", max_grad_norm, 0, float("inf"), above=True)
    loop = Loop(model, optimizer, loss if callable(loss) else LOSSES[loss], max_grad_norm)
    native, graphs, kind = Native(loop), Graphs(loop), f"{type(model).__name__}'s step"

    def step(x: Any, y: Any) -> Tensor:
        result = (graphs if loop.first_parameter().is_cuda else native)(x, y)
        if not isinstance(result, str):
            return result
        gate.report([model], kind, result)
        return loop(x, y)

    return step
