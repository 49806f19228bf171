"""A linear map over time, with a forecaster's sums and de-normalisation in the same pass."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_integers, check_sequence, check_weight
from tsfast._runtime.fused import Block
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast._runtime.tracing import may_read_back
from tsfast.declarations.time_linear import Arguments

__all__ = ["time_linear"]


def _probe(module: Any, x: Tensor, weight: Tensor, bias: Tensor, scale: Tensor) -> Sequence[Tensor]:
    return [module.time_linear(x, weight, bias, skip=x.sin(), scale=scale, shift=scale.cos())]


class _TimeLinear(Block[Arguments]):
    name = declared_in = "time_linear"
    probe = Probe([(2, 12, 3), (5, 12), (5,), (2, 1, 3)], _probe)
    batched_roles = ("activation",)

    def check(self, args: Arguments) -> None:
        x = args.x
        check_sequence("x", x)
        batch, steps, channels = x.shape
        if args.assignment is None:
            check_weight("weight", args.weight, x, (None, steps), "[outputs, time]")
        else:
            check_integers("assignment", args.assignment, x, (channels,), "[channels]")
            check_weight("weight", args.weight, x, (None, None, steps), "[clusters, outputs, time]")
        optional = [
            ("bias", args.bias, args.weight.shape[:-1], "weight.shape[:-1]"),
            ("skip", args.skip, x.shape, "the shape of x"),
            (
                "addend",
                args.addend,
                (batch, args.weight.shape[-2], channels),
                "[batch, outputs, channels]",
            ),
            ("scale", args.scale, (batch, 1, channels), "[batch, 1, channels]"),
            ("shift", args.shift, (batch, 1, channels), "[batch, 1, channels]"),
        ]
        for name, tensor, shape, meaning in optional:
            if tensor is not None:
                check_weight(name, tensor, x, shape, meaning)

    def check_values(self, args: Arguments) -> None:
        if (
            args.assignment is not None
            and args.assignment.is_cpu
            and may_read_back(args.assignment)
        ):
            used, clusters = args.assignment.tolist(), args.weight.shape[0]
            if min(used) < 0 or max(used) >= clusters:
                raise ValueError(
                    f"assignment must hold clusters from 0 to {clusters - 1}; got {used}"
                )

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [((args.x.shape[0], args.weight.shape[-2], args.x.shape[2]), args.x.dtype)]

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        y = reference.time_linear(
            *(args.x, args.weight, args.bias),
            assignment=args.assignment,
            skip=args.skip,
            addend=args.addend,
            scale=args.scale,
            shift=args.shift,
        )
        return [y]


_OP = _TimeLinear()


def time_linear(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    assignment: Tensor | None = None,
    skip: Tensor | None = None,
    addend: Tensor | None = None,
    scale: Tensor | None = None,
    shift: Tensor | None = None,
) -> Tensor:
    """`(weight @ (x + skip) + bias + addend) * scale + shift`, with `x` `[batch, time, channels]`.

    Args:
        weight, bias: `[outputs, time]` and `[outputs]`.
        assignment: Each channel's cluster. `weight` and `bias` then start with an axis of clusters.
        scale, shift: `[batch, 1, channels]`, such as the `std` and `mean` of `instance_norm`.
    """
    args = Arguments(x, skip, addend, scale, shift, weight, bias, assignment)
    return (_OP(args) or _OP.reference(args))[0]
