"""What every fused op shares: allocation of gradients, autograd, and torch.library registration.

An op reaches its kernels in one of two ways. In eager mode a plain `autograd.Function` calls them,
because the dispatcher's round trip costs more than a small kernel. When something traces the call
(`torch.compile`, `torch.export`, a dispatch mode or a tensor subclass), it goes through the
registered operators `tsfast::<name>_forward` and `tsfast::<name>_backward`.
"""

import importlib
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from tsfast import backends

Tensors = Sequence[Any]  # Each item is a Tensor or None.
Options = Sequence[float]

_LIBRARY = torch.library.Library("tsfast", "FRAGMENT")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
_HALF_TYPES = (torch.bfloat16, torch.float16)

OPS: dict[str, "FusedOp"] = {}


class FusedOp:
    """A forward and a backward kernel, with the same arguments on both fused backends."""

    name: ClassVar[str]
    kernels: ClassVar[str]  # Their name in `csrc/ops/` and `kernels/`.
    inputs: ClassVar[tuple[str, ...]]
    # The leading inputs that kernels take with any strides. The others are made contiguous float32.
    activations: ClassVar[int] = 1
    outputs: ClassVar[int] = 1

    def allocate_outputs(self, inputs: Tensors, options: Options) -> list[Tensor]:
        return [_empty_contiguous(inputs[0]) for _ in range(self.outputs)]

    def allocate_saved(self, backend: str, inputs: Tensors, options: Options) -> list[Tensor]:
        """What forward leaves for backward, besides the inputs."""
        return []

    def run_forward(
        self, backend: str, inputs: Tensors, outputs: Tensors, saved: Tensors, options: Options
    ) -> None:
        launch(backend, self.kernels, "forward", inputs, outputs, saved, (), options)

    def run_backward(
        self,
        backend: str,
        inputs: Tensors,
        incoming: Tensors,
        saved: Tensors,
        grads: Tensors,
        options: Options,
    ) -> None:
        launch(backend, self.kernels, "backward", inputs, incoming, saved, grads, options)

    def __init__(self) -> None:
        OPS[self.name] = self
        self._apply = _autograd_apply(self)
        self._operator = _register(self)

    def __call__(self, backend: str, inputs: Tensors, options: Options) -> Sequence[Tensor]:
        """The outputs, in the dtype of the first input."""
        dtype = inputs[0].dtype
        compiling = torch.compiler.is_compiling()
        traced = compiling or torch._C._len_torch_dispatch_stack() > 0
        needs_grad = False
        prepared = []
        for index, tensor in enumerate(inputs):
            if tensor is not None:
                is_weight = index >= self.activations
                if tensor.dtype in _HALF_TYPES and (is_weight or backend == "cpu"):
                    tensor = tensor.float()
                if is_weight:
                    tensor = tensor.contiguous()
                needs_grad = needs_grad or tensor.requires_grad
                traced = traced or type(tensor) not in _PLAIN_TYPES or tensor.is_neg()
            prepared.append(tensor)
        save = needs_grad and torch.is_grad_enabled()
        if traced:
            numbers = [float(option) for option in options]
            outputs = self._operator(*prepared, numbers, backend, save)[: self.outputs]
        elif save:
            outputs = self._apply(backend, options, *prepared)
        else:
            outputs = self.forward(backend, prepared, options, save=False)[0]
        return outputs if outputs[0].dtype == dtype else [output.to(dtype) for output in outputs]

    def restored(self, inputs: Tensors) -> Tensors:
        """Inputs that went through a compiler or a saved-tensor hook may have changed layout."""
        weights = inputs[self.activations :]
        return [*inputs[: self.activations], *[w if w is None else w.contiguous() for w in weights]]

    def forward(
        self, backend: str, inputs: Tensors, options: Options, save: bool, clear: bool = False
    ) -> tuple[list[Tensor], list[Tensor]]:
        outputs = self.allocate_outputs(inputs, options)
        saved = self.allocate_saved(backend, inputs, options) if save else []
        if clear:  # An operator's results must be a function of its inputs, slack included.
            for tensor in saved:
                tensor.zero_()
        if outputs[0].numel():
            self.run_forward(backend, inputs, outputs, saved, options)
        return outputs, saved

    def backward(
        self,
        backend: str,
        inputs: Tensors,
        incoming: Tensors,
        saved: Tensors,
        needs: Sequence[bool],
        options: Options,
    ) -> list[Tensor | None]:
        grads = _allocate_grads(inputs, needs)
        incoming = [None if grad is None else grad.resolve_neg() for grad in incoming]
        if any(grad is not None and grad.numel() for grad in incoming):
            self.run_backward(backend, inputs, incoming, saved, grads, options)
            return grads
        return [None if grad is None else grad.zero_() for grad in grads]


def launch(
    backend: str,
    name: str,
    direction: str,
    inputs: Tensors,
    outputs: Tensors,
    saved: Tensors,
    grads: Tensors,
    options: Options,
) -> None:
    if backend == "cpu":
        build = getattr(backends.extension, backends.instruction_set())
        kernel = getattr(build, f"{name}_{direction}")
        kernel(inputs, outputs, saved, grads, options, torch.get_num_threads())
        return
    kernel = getattr(importlib.import_module(f"tsfast.kernels.{name}"), direction)
    with torch.cuda.device_of(inputs[0]):
        if direction == "forward":
            kernel(inputs, outputs, saved, options)
        else:
            kernel(inputs, outputs, saved, grads, options)


def _empty_contiguous(like: Tensor) -> Tensor:
    return torch.empty_like(like) if like.is_contiguous() else like.new_empty(like.shape)


def _allocate_grads(inputs: Tensors, needs: Sequence[bool]) -> list[Tensor | None]:
    return [
        _empty_contiguous(tensor) if needed else None
        for tensor, needed in zip(inputs, needs, strict=True)
    ]


def _refuse_second_derivatives(op: FusedOp) -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(
            f"the fused {op.name} has no second derivative, which create_graph=True asks for; "
            'run the forward pass under tsfast.use_backend("reference")'
        )


def _autograd_apply(op: FusedOp) -> Any:
    count = len(op.inputs)

    def forward(ctx: Any, backend: str, options: Options, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs, saved = op.forward(backend, inputs, options, save=True)
        ctx.backend, ctx.options = backend, options
        ctx.save_for_backward(*inputs, *saved)
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        _refuse_second_derivatives(op)
        tensors, needs = ctx.saved_tensors, ctx.needs_input_grad[2:]
        inputs, saved = op.restored(tensors[:count]), [t.contiguous() for t in tensors[count:]]
        return None, None, *op.backward(ctx.backend, inputs, incoming, saved, needs, ctx.options)

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(type(op).__name__.lstrip("_"), (torch.autograd.Function,), methods)
    # Function.apply only adds support for torch.func, which never gets here, and takes 10 µs.
    return super(torch.autograd.Function, function).apply


def _register(op: FusedOp) -> Any:
    count = len(op.inputs)
    tensors = ", ".join(f"Tensor? {name}" for name in op.inputs)
    common = f"{tensors}, float[] options, str backend"
    forward_name, backward_name = f"{op.name}_forward", f"{op.name}_backward"
    _LIBRARY.define(f"{forward_name}({common}, bool save) -> Tensor[]")
    _LIBRARY.define(
        f"{backward_name}({common}, Tensor?[] incoming, Tensor[] saved, bool[] needs) -> Tensor[]"
    )

    def forward(*args: Any) -> list[Tensor]:
        options, backend, save = args[count:]
        outputs, saved = op.forward(backend, op.restored(args[:count]), options, save, clear=True)
        return outputs + saved

    def fake_forward(*args: Any) -> list[Tensor]:
        options, backend, save = args[count:]
        saved = op.allocate_saved(backend, args[:count], options) if save else []
        return op.allocate_outputs(args[:count], options) + saved

    def backward(*args: Any) -> list[Tensor]:
        inputs = op.restored(args[:count])
        options, backend, incoming, saved, needs = args[count:]
        if not saved and op.allocate_saved(backend, inputs, options):  # Exported under no_grad.
            saved = op.forward(backend, inputs, options, save=True)[1]
        grads = op.backward(backend, inputs, incoming, saved, needs, options)
        return [grad for grad in grads if grad is not None]

    def fake_backward(*args: Any) -> list[Tensor]:
        return [grad for grad in _allocate_grads(args[:count], args[-1]) if grad is not None]

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
        ctx.options, ctx.backend = inputs[count : count + 2]
        ctx.mark_non_differentiable(*output[op.outputs :])
        ctx.save_for_backward(*inputs[:count], *output[op.outputs :])
        ctx.set_materialize_grads(False)

    def differentiate(ctx: Any, incoming: list[Tensor]) -> tuple[Any, ...]:
        _refuse_second_derivatives(op)
        tensors, needs = ctx.saved_tensors, list(ctx.needs_input_grad[:count])
        operator = getattr(torch.ops.tsfast, backward_name)
        rest = (ctx.options, ctx.backend, incoming[: op.outputs], list(tensors[count:]), needs)
        grads = iter(operator(*tensors[:count], *rest))
        # PyTorch counts an empty list of options as a list of tensors.
        no_options: Any = None if ctx.options else []
        return *(next(grads) if needed else None for needed in needs), no_options, None, None

    for name, real, fake in (
        (forward_name, forward, fake_forward),
        (backward_name, backward, fake_backward),
    ):
        _LIBRARY.impl(name, real, "CompositeExplicitAutograd")
        torch.library.register_fake(f"tsfast::{name}", fake, lib=_LIBRARY)
    torch.library.register_autograd(
        f"tsfast::{forward_name}", differentiate, setup_context=setup_context, lib=_LIBRARY
    )
    return getattr(torch.ops.tsfast, forward_name).default
