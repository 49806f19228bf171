"""A swapped module's call: the check that it is still what was probed, and then the fused op."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch.compiler import is_dynamo_compiling

from tsfast import backends
from tsfast._runtime.code import Code
from tsfast._runtime.gate import Gate, Parts, global_interception
from tsfast._runtime.plan import reference_backward
from tsfast._runtime.torch_private import constant_while_compiling
from tsfast._runtime.tracing import is_compiling, is_exporting_to_onnx, is_plain_tensor
from tsfast.interop._adapter import all_parts
from tsfast.interop._fingerprint import difference, modes
from tsfast.interop._probe import Findings, Modes, problem_at

# A check of new shapes costs about ten plain calls. So only the first few are checked at sight,
# then those that come again, and once the credit is spent, one in this many calls.
_CREDIT, _AT_SIGHT, _CALLS_PER_CHECK = 16, 4, 100


class Guard(Gate):
    """Stands between a module and its adapter. `findings` may be the reason for having none."""

    def __init__(self, findings: Findings | str, said: set[str] | None = None) -> None:
        """The guards of one model share what has been `said` of all of it."""
        super().__init__()
        self.findings, self.said = findings, set() if said is None else said
        self._problems: dict[Any, str | None] = {}  # Of the shapes that have been checked.
        self._met: set[Any] = set()
        self._credit = float(_CREDIT)

    def __deepcopy__(self, memo: Any) -> "Guard":
        return Guard(self.findings, memo.setdefault(id(self.said), set()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # The code may be another by the time that the pickle is loaded.

    def parts(self, modules: Sequence[Any]) -> Parts:
        return [(path, part) for part, path in all_parts(modules[0]).items()]

    def snapshot(self, classes: Iterable[type]) -> Code:
        findings: Any = self.findings
        return Code(findings.code.roots, {*findings.code.classes, *classes}, findings.code.names)

    def judge(self, code: Any, parts: Parts, inputs: Any, tensors: Any) -> Modes | str:
        findings: Any = self.findings
        if reason := difference(parts[0][1], findings.fingerprint, findings.code):
            return reason
        own = modes(parts[0][1])
        if own is None or own not in findings.modes:
            return "its parts are in a mix of training and eval mode"
        return own

    def verdict(self, module: nn.Module) -> Modes | str:
        """The module's modes, or why it must run its own code."""
        if isinstance(self.findings, str):
            return self.findings
        if not is_dynamo_compiling() and (known := self.recall((module,))[0]):
            return known
        if change := self.findings.code.change():
            return f"{change} has changed"
        if is_compiling():
            return global_interception() or self.judge(None, [("", module)], (), None)
        return self.decide((module,))[0]

    def call(self, module: Any, args: Sequence[Any], named: Mapping[str, Any]) -> Any:
        """The fused result, or None to leave the call to the module's own code."""
        verdict = self.verdict(module)
        if isinstance(verdict, str):
            return self._say(module, verdict)
        assert not isinstance(self.findings, str)
        adapter, layouts = module._tsfast_adapter, self.findings.layouts
        inputs = self.findings.arguments.inputs(args, named)
        if inputs is None or torch.jit.is_tracing() or is_exporting_to_onnx():
            return None
        series = inputs[: adapter.series]
        for x in series:
            if not _is_series(x, adapter.rank):
                return None
        if not is_compiling() and (x.dtype == torch.float64 or not (x.is_cpu or x.is_cuda)):
            backends.warn_of_fallback_of_all("a model with swapped modules", x, self.said)
        if not adapter.gains(module, *inputs):
            return None
        if (problem := self._problem(series, verdict)) != "":
            return self._say(module, problem) if problem else None
        given = list(inputs)
        if adapter.saves_series and torch.is_grad_enabled():  # The caller may edit them afterwards.
            given[: adapter.series] = [x.clone() for x in series]
        if is_dynamo_compiling():
            result = adapter.run(module, *given)
        else:
            with reference_backward:
                result = adapter.run(module, *given)
        return None if result is None else layouts.applied(inputs, result)

    def _problem(self, series: Sequence[Any], modes: Modes) -> Any:
        """How the module differs from its adapter at these shapes, or None if that is not known."""
        findings: Any = self.findings
        if is_compiling():
            from torch.fx.experimental.symbolic_shapes import has_static_value

            shapes = [
                tuple([int(n) if has_static_value(n) else None for n in x.shape]) for x in series
            ]
            return problem_at(findings.serial, tuple(shapes), modes, torch.is_grad_enabled())
        case = tuple([x.shape for x in series]), modes, torch.is_grad_enabled()
        self._credit = min(self._credit + 1 / _CALLS_PER_CHECK, _CREDIT)
        if case not in self._problems:
            least = 1 if case in self._met else _CREDIT - _AT_SIGHT + 1
            # Both runs of a checkpoint must take the same way.
            if self._credit < least and not backends.is_in_a_checkpoint():
                self._met = (self._met if len(self._met) < 1000 else set()) | {case}
                return None
            self._credit -= 1
            self._problems[case] = problem_at(findings.serial, *case)
        return self._problems[case]

    def _say(self, module: nn.Module, reason: str) -> None:
        message = f"a swapped {type(module).__name__} runs its own, slower code: {reason}"
        if is_dynamo_compiling():
            _warn(message)
        elif message not in self.said:
            self.said.add(message)
            _warn(message)


def _is_series(x: Any, rank: int) -> bool:
    return (
        is_plain_tensor(x)
        and not x.is_nested
        and x.layout == torch.strided
        and x.dim() == rank
        and x.is_floating_point()
    )


@constant_while_compiling
def _warn(message: str) -> None:
    warnings.warn(f"tsfast: {message}", backends.FallbackWarning, stacklevel=2)
