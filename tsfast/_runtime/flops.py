"""Makes PyTorch's FLOP counter count an op as it counts that op's reference."""

from functools import partial
from typing import Any

import torch

from tsfast._runtime.op import Op, apart, placeholders
from tsfast._runtime.torch_private import dispatch_modes


def teach_counters(op: Op[Any]) -> None:
    """Those that are counting now. Registering with their module would import it, and Triton."""
    for mode in () if torch.compiler.is_dynamo_compiling() else dispatch_modes():
        counter: Any = getattr(mode, "counter", None)
        if hasattr(counter, "flop_registry"):
            for way in ("forward", "backward"):
                operator = getattr(torch.ops.tsfast, f"{op.name}_{way}")
                counter.flop_registry.setdefault(operator, partial(_count, type(counter), op, way))


def _count(kind: Any, op: Op[Any], way: str, *args: Any, **_: Any) -> int:
    *tensors, options, _backend = args[: -1 if way == "forward" else -3]
    tensors = [*tensors[0]] if isinstance(tensors[0], list | tuple) else tensors

    def total(incoming: Any, needs: Any) -> int:
        with kind(display=False) as counter:
            op.gradients(placeholders(tensors), options, placeholders(incoming), needs)
        return int(counter.get_total_flops())

    forward = apart(lambda: total([], [False] * len(tensors)))
    return forward if way == "forward" else apart(lambda: total(args[-3], args[-1])) - forward
