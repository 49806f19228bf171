"""A swapped module's call: the check that it is still what was probed, and then the fused op."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch.compiler import is_dynamo_compiling

from tsfast.backends import FallbackWarning
from tsfast.interop._classes import swap
from tsfast.interop._fingerprint import difference, is_plain_tensor, modes
from tsfast.interop._probe import Findings, verified
from tsfast.interop._shuffles import Shuffle
from tsfast.ops._plan import reference_backward
from tsfast.ops._signatures import known, remember, signature
from tsfast.reference._tracing import constant_while_compiling, is_exporting_to_onnx
from tsfast.replay.modules import has_global_hooks

_serials = itertools.count()


class Guard:
    """Stands between a module and its adapter. `findings` may be the reason for having none."""

    def __init__(self, findings: Findings | str) -> None:
        self.findings = findings
        self._name = f"guard {next(_serials)}"
        self._said: set[str] = set()

    def __deepcopy__(self, _: Any) -> "Guard":
        return Guard(self.findings)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # The code may be another by the time that the pickle is loaded.

    def objection(self, module: nn.Module) -> str:
        """Why the module must run its own code, or "". It is worked out once for each signature."""
        findings = self.findings
        if isinstance(findings, str):
            return findings
        if has_global_hooks():
            return "a global module hook is registered"
        if (is_dynamo_compiling() or not findings.code.is_unchanged()) and findings.code.change():
            return f"{findings.code.change()} has changed"
        key, _ = signature(self._name, module)
        reason = None if key is None else known.get(key)
        if reason is None:
            reason = difference(module, findings.fingerprint)
            if not reason and modes(module) not in findings.modes:
                reason = "its parts are in a mix of training and eval mode"
            if key is not None:
                remember(key, reason)
        return reason

    def call(self, module: Any, args: Sequence[Any], named: Mapping[str, Any]) -> Any:
        """The fused result, or None to leave the call to the module's own code."""
        if reason := self.objection(module):
            self._say(f"a swapped {type(module).__name__} runs its own, slower code: {reason}")
            return None
        assert not isinstance(self.findings, str)
        adapter, layouts = module._tsfast_adapter, self.findings.layouts
        inputs = self.findings.arguments.inputs(args, named)
        if inputs is None or torch.jit.is_tracing() or is_exporting_to_onnx():
            return None
        for x in inputs[: adapter.series]:
            if not _is_series(x):
                return None
        if not adapter.gains(module, *inputs):
            return None
        given = list(inputs)
        if adapter.saves_series and torch.is_grad_enabled():  # The caller may edit them afterwards.
            given[: adapter.series] = [x.clone() for x in inputs[: adapter.series]]
        if is_dynamo_compiling():
            result = adapter.run(module, *given)
        else:
            with reference_backward:
                result = adapter.run(module, *given)
        return None if result is None else layouts.applied(inputs, result)

    def _say(self, message: str) -> None:
        if is_dynamo_compiling():
            _warn(message)
        elif message not in self._said:
            self._said.add(message)
            _warn(message)


def _is_series(x: Any) -> bool:
    return (
        is_plain_tensor(x)
        and not x.is_nested
        and x.layout == torch.strided
        and x.dim() == 3
        and x.is_floating_point()
    )


@constant_while_compiling
def _warn(message: str) -> None:
    warnings.warn(f"tsfast: {message}", FallbackWarning, stacklevel=2)


def probe_again(module: Any) -> None:
    """For a module that was just unpickled."""
    stored = module._tsfast_adapter
    swap(module, stored, Guard("it is being probed"))  # The probe's copy must not come here too.
    findings = verified(type(stored), module)
    keeps = isinstance(findings, str) or isinstance(stored, Shuffle)  # That holds a user's choice.
    swap(module, stored if keeps else findings.adapter, Guard(findings))  # type: ignore[union-attr]
