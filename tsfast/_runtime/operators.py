"""Each op as the operators `tsfast::<name>_forward` and `tsfast::<name>_backward`.

They serve whatever traces a call: `torch.compile`, `torch.export`, a dispatch mode or a tensor
subclass. Exported programs name them, so a released schema and the order of its options are fixed.
Eager calls go around them, since the dispatcher's round trip costs more than a small kernel.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from tsfast._runtime import flops, torch_private
from tsfast._runtime.kernels import CompiledKernel, Options, Tensors
from tsfast._runtime.op import Op
from tsfast._runtime.plan import Plan, aliases, refuse_second_derivatives, with_contiguous
from tsfast._runtime.signatures import recall, remember, signature
from tsfast._runtime.tracing import may_read_back
from tsfast.declarations import tensor_names

_LIBRARY = torch.library.Library("tsfast", "FRAGMENT")


def register(op: Op[Any]) -> tuple[Any, bool]:
    """The forward operator, and whether it takes its tensors as one list."""
    operators = _Operators(op)
    return operators.forward_operator, operators.names is None


class _Operators:
    def __init__(self, op: Op[Any]) -> None:
        self.op, self.names = op, op.schema_names or tensor_names(op.declaration.arguments)
        tensors = ", ".join(f"Tensor? {name}" for name in self.names or ()) or "Tensor?[] tensors"
        common = f"{tensors}, float[] options, str backend"
        self.forward_operator = self._define(
            f"{op.name}_forward", f"{common}, bool save", self.forward, self.fake_forward
        )
        self.backward_operator = self._define(
            f"{op.name}_backward",
            f"{common}, Tensor?[] incoming, Tensor[] saved, bool[] needs",
            self.backward,
            self.fake_backward,
        )
        _LIBRARY.impl(f"{op.name}_forward", self.differentiable, "Autograd", with_keyset=True)

    def _define(self, name: str, arguments: str, real: Any, fake: Any) -> Any:
        _LIBRARY.define(f"{name}({arguments}) -> Tensor[]")
        _LIBRARY.impl(name, lambda *args: real(*self.split(args)), "CompositeExplicitAutograd")
        torch.library.register_fake(
            f"tsfast::{name}", lambda *args: fake(*self.split(args)), lib=_LIBRARY
        )
        return getattr(torch.ops.tsfast, name).default

    def split(self, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """With the tensors as one argument, and all options."""
        if self.names is not None:
            args = args[: len(self.names)], *args[len(self.names) :]
        return args[0], self.op.completed(args[1]), *args[2:]

    def joined(self, tensors: Tensors, *rest: Any) -> tuple[Any, ...]:
        return (list(tensors), *rest) if self.names is None else (*tensors, *rest)

    def plan(self, tensors: Tensors, options: Options, backend: str) -> Plan:
        key, _ = signature(self.op.name, (backend, tensors, options))
        return recall(key) or remember(key, Plan(self.op, backend, tensors, options))

    def forward(self, tensors: Tensors, options: Options, backend: str, save: bool) -> list[Tensor]:
        plan = self.plan(tensors, options, backend)
        saved = _cleared(plan.new_saved()) if save else []
        return plan.forward(with_contiguous(tensors, plan.weights), saved) + saved

    def fake_forward(
        self, tensors: Tensors, options: Options, backend: str, save: bool
    ) -> list[Tensor]:
        buffers = self.op.output_buffers(self.op.named(tensors, options))
        kernel, shapes = self.op.kernel(backend), _shape_environment(tensors[0])
        if save and isinstance(kernel, CompiledKernel) and kernel.saves and shapes is not None:
            # Only C++ knows this size, and it cannot take symbols. Graphs read it from the tensor.
            buffers.append(((torch_private.unknown_size(shapes),), torch.float32))
        elif save:
            buffers += kernel.saved_buffers((tensors, options))
        return [tensors[0].new_empty(shape, dtype=dtype) for shape, dtype in buffers]

    def backward(
        self,
        tensors: Tensors,
        options: Options,
        backend: str,
        incoming: Tensors,
        saved: Tensors,
        needs: list[bool],
    ) -> list[Tensor]:
        plan = self.plan(tensors, options, backend)
        tensors = with_contiguous(tensors, plan.weights)
        if plan.saves and not saved:  # It was exported under no_grad.
            saved = plan.new_saved()
            plan.forward(tensors, saved)
        grads = plan.backward(tensors, incoming, [t.contiguous() for t in saved], needs)
        return [grad for grad in grads if grad is not None]

    def fake_backward(self, tensors: Tensors, *rest: Any) -> list[Tensor]:
        return [t.new_empty(t.shape) for t, needed in zip(tensors, rest[-1], strict=True) if needed]

    def differentiable(self, keys: Any, *args: Any) -> list[Tensor]:
        """In place of `register_autograd`, which drops forward-mode tangents without a word."""
        tensors, *rest = self.split(args)
        flops.teach_counters(self.op)
        present = [tensor for tensor in tensors if tensor is not None]
        if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in present):
            raise RuntimeError(
                f"the fused {self.op.name} has no forward-mode derivative; "
                'export or trace the model under tsfast.use_backend("reference")'
            )
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in present):
            return list(_Differentiable.apply(self, keys, rest, *tensors))
        return self.below_autograd(keys, args)

    def below_autograd(self, keys: Any, args: tuple[Any, ...]) -> list[Tensor]:
        def directly(*args: Any) -> list[Tensor]:
            return self.forward(*self.split(args))

        return torch_private.below_autograd(self.forward_operator, keys, args, directly)


def _cleared(tensors: list[Tensor]) -> list[Tensor]:
    """An operator's results must be a function of its inputs, slack included."""
    return [tensor.zero_() for tensor in tensors]


def _shape_environment(tensor: Tensor) -> Any:
    return getattr(getattr(tensor, "fake_mode", None), "shape_env", None)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operators: _Operators, keys: Any, rest: Any, *tensors: Any) -> Any:
        results = operators.below_autograd(keys, operators.joined(tensors, *rest))
        op, (options, backend, _) = operators.op, rest
        outputs = len(op.output_buffers(op.named(tensors, options)))
        ctx.about = operators, options, backend, outputs
        ctx.mark_non_differentiable(*results[outputs:])
        ctx.save_for_backward(*aliases(tensors), *results[outputs:])
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *incoming: Any) -> Any:
        operators, options, backend, outputs = ctx.about
        if torch.is_grad_enabled():
            refuse_second_derivatives(operators.op.name)
        kept, needs = ctx.saved_tensors, list(ctx.needs_input_grad[3:])
        tensors, saved = kept[: len(needs)], list(kept[len(needs) :])
        if may_read_back(tensors[0]):
            plan = operators.plan(tensors, options, backend)
            needs = list(plan.reached(tensors, incoming[:outputs], needs))
        rest = (options, backend, list(incoming[:outputs]), saved, needs)
        grads = iter(operators.backward_operator(*operators.joined(tensors, *rest)))
        return None, None, None, *(next(grads) if needed else None for needed in needs)
