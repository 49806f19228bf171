"""The step of one of tsfast's models on a CPU. See Note [A step is one call]."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.graph import increment_version

from tsfast import backends
from tsfast._runtime import torch_private
from tsfast._runtime.code import Code
from tsfast._runtime.gate import Gate, Parts, Transparent, obstacle
from tsfast._runtime.replay.graph import Unrecordable
from tsfast._runtime.replay.recording import record
from tsfast._runtime.replay.steps import KERNEL_LOSSES, Plan, planned
from tsfast._runtime.seed import SEEDS
from tsfast._runtime.signatures import is_traced
from tsfast._runtime.torch_private import COMPILED_CALL, count_function_modes, empty_on_cpu
from tsfast.stepping._loop import Loop

_MOST_BINDINGS = 8
_FUNCTIONS: dict[Any, Any] = {nn.MSELoss: F.mse_loss, nn.L1Loss: F.l1_loss}


class _Plans:
    """Of one signature of a model and its input. It holds no weight."""

    nbytes = 2**19

    def __init__(self) -> None:
        self.made: dict[Any, Plan | str] = {}


class _Gate(Gate):
    def parts(self, modules: Sequence[Any]) -> Parts:
        return [*modules[0].named_modules()]

    def judge(self, code: Code, parts: Parts, inputs: Any, tensors: Any) -> Any:
        model = parts[0][1]
        forward = type(model).forward
        is_ours = forward is nn.Sequential.forward or forward.__module__.startswith("tsfast.")
        if not is_ours or type(model).__call__ is not nn.Module.__call__:
            return "it is not one of tsfast's models, so only the update is one call"
        if torch_private.has_hooks(model):
            return "it carries a hook"
        own = vars(model)
        if "forward" in own or not isinstance(own.get(COMPILED_CALL), Transparent | None):
            return "it is compiled, or has had its forward replaced"
        if "forward" in code.strangers.get(type(model), ()):
            return "its forward is not the code that tsfast came with"
        reason = super().judge(code, parts, inputs, tensors)
        return reason if isinstance(reason, str) else _Plans()


_gate = _Gate()


def _are(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return len(these) == len(those) and all(map(operator.is_, these, those))


class _Binding:
    """A plan, with one model's tensors and one optimizer's parameters."""

    def __init__(self, plan: Plan, tensors: list[Tensor], loop: Loop) -> None:
        self.plan, self.tensors, self.parameters = plan, tensors[1:], loop.parameters()
        self.given = [*map(tensors.__getitem__, plan.places), *plan.constants]
        self.gradient = torch.zeros(plan.floats, dtype=torch.float32, device="cpu")
        self.trained = [tensors[place] for place in plan.extents]
        views = {
            parameter: self.gradient[at : at + size].view(parameter.shape)
            for parameter, (at, size) in zip(self.trained, plan.extents.values(), strict=True)
        }
        self.grads = [*map(views.get, self.parameters)]
        self._states: list[Any] = []
        self._sizes: list[int] = []
        self._updates: list[Any] = []

    def updates(self, optimizer: Any) -> list[Any]:
        """As the extension takes them. It checks what is in each state."""
        states, groups = [*optimizer.state.values()], optimizer.param_groups
        sizes = [len(group["params"]) for group in groups]
        if not _are(states, self._states) or sizes != self._sizes:
            homes = {p: index for index, group in enumerate(groups) for p in group["params"]}
            self._states, self._sizes = states, sizes
            self._updates = [
                (i, p, optimizer.state.get(p), homes[p]) for i, p in enumerate(self.trained)
            ]
        return self._updates


class Native:
    def __init__(self, loop: Loop) -> None:
        self._loop, self._bindings = loop, dict[Any, _Binding]()

    def __call__(self, x: Any, y: Any) -> Tensor | str:
        """The loss, or the reason that it has done nothing."""
        loop, model = self._loop, self._loop.model
        function: Any = loop.loss
        if type(function) in _FUNCTIONS and function.reduction == "mean":
            function = _FUNCTIONS[type(function)]
        loss = next((name for own, name in KERNEL_LOSSES.items() if own is function), None)
        if loss is None:
            return "its loss is a function of yours, so the passes and the update are a call each"
        for t in (x, y):
            if not (type(t) is Tensor and t.dtype is torch.float32 and t.is_cpu and t.dim() == 3):
                return "x and y are not both float32 tensors of [batch, time, channels] on the CPU"
        if x.requires_grad or y.requires_grad or not torch.is_grad_enabled():
            return "x or y needs a gradient, or gradients are off"
        if is_traced() or count_function_modes() or x.shape[0] != y.shape[0] or y.is_neg():
            return "a tracer or a mode is on, or x and y do not match"
        x = x.contiguous()
        plans, tensors = _gate.recall((model,), x)
        if plans is None:
            if reason := obstacle(x) or "Triton is forced" * (backends.requested() == "triton"):
                return reason
            plans, tensors = _gate.decide((model,), x)
        if isinstance(plans, str):
            return plans
        binding = self._bound(plans, tensors, y, loss)
        return binding if isinstance(binding, str) else self._run(binding, x, y.contiguous())

    def _bound(self, plans: Any, tensors: list[Any], y: Tensor, loss: str) -> _Binding | str:
        loop, parameters = self._loop, self._loop.parameters()
        if torch_private.any_has_hooks(parameters):
            return "a parameter carries a hook"
        case = y.shape, loss, torch.get_num_threads()
        key = plans, case, *[parameter.requires_grad for parameter in parameters]
        binding = self._bindings.get(key)
        if binding and _are(binding.tensors, tensors[1:]) and _are(binding.parameters, parameters):
            return binding
        trained = {parameter for parameter in parameters if parameter.requires_grad}
        needs = tuple([tensor in trained for tensor in tensors])
        if (case, needs) not in plans.made:
            plans.made[case, needs] = self._planned(tensors, needs, *case)
        if isinstance(plan := plans.made[case, needs], str):
            return plan
        if len(self._bindings) >= _MOST_BINDINGS:
            del self._bindings[next(iter(self._bindings))]
        self._bindings[key] = _Binding(plan, tensors, loop)
        return self._bindings[key]

    def _planned(
        self, tensors: list[Any], needs: Sequence[bool], shape: Any, loss: str, threads: int
    ) -> Plan | str:
        model = self._loop.model

        def recorded(samples: int) -> Any:
            given = [tensors[0][:samples], *tensors[1:]]
            return record(type(model).forward, model, (given[:1], []), given, draws=True)

        if not tensors or not shape.numel():
            return "an attribute is no ordinary tensor, or the batch is empty"
        try:
            with torch.autocast("cpu", enabled=False):
                return planned(recorded, shape, needs, loss, threads)
        except Unrecordable as error:
            return str(error)
        except (ValueError, RuntimeError):  # The ordinary loop says it of the real batch.
            return "it refuses a part of the batch"

    def _run(self, binding: _Binding, x: Tensor, y: Tensor) -> Tensor:
        loop, plan, optimizer = self._loop, binding.plan, self._loop.optimizer
        settings = loop.adam_settings()
        noises = [torch.randn(shape, dtype=torch.float32) for shape in plan.noises]
        seeds = torch.randint(SEEDS, (plan.seeds,)) if plan.seeds else None
        loss: Tensor = empty_on_cpu((), (), torch.float32)
        is_updated = plan.native.run(
            *([x, y, *noises, *binding.given], seeds, binding.gradient, loss),
            binding.updates(optimizer) if settings else [],
            [(1, *own) for own in settings or ()],
            *(loop.max_norm or 0, torch.get_num_threads()),
        )
        for parameter, grad in zip(binding.parameters, binding.grads, strict=True):
            if parameter.grad is not grad:
                parameter.grad = grad
        if is_updated:
            increment_version(binding.trained)
            torch_private.note_step(optimizer)
        else:
            optimizer.step()
        return loss
