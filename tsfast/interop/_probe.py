"""Comparing a module's own code with its adapter, on a copy that has random weights."""

import contextlib
import copy
import dataclasses
import dis
import functools
import inspect
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import backends
from tsfast._runtime import optimizers
from tsfast._runtime.code import Code
from tsfast._runtime.gate import global_interception, interception
from tsfast._runtime.op import apart
from tsfast._runtime.torch_private import buffers, constant_while_compiling, has_hooks
from tsfast.interop import _watching
from tsfast.interop._adapter import Adapter, Mismatch, all_parts, require
from tsfast.interop._calls import Arguments, Layouts, reordered
from tsfast.interop._fingerprint import Fingerprint, fingerprint, is_comparable
from tsfast.interop._swapped import detach, original_class, unswap

Modes = tuple[bool, bool]  # Whether the layers, and whether the dropouts, are training.

_EVAL, _TRAINING = (False, False), (True, True)
_DIFFERS = "it does not compute what the fused op does"
_LARGEST_SIZE, _LARGEST_AXIS = 2100, 2**16
_serials = itertools.count()
_found: Any = weakref.WeakValueDictionary()


@dataclasses.dataclass(eq=False)
class Findings:
    """What was probed, and what the probe learned. Modules that are alike share them."""

    adapter: Adapter
    fingerprint: Fingerprint
    code: Code
    template: nn.Module  # A copy without the weights' values.
    arguments: Arguments
    layouts: Layouts
    modes: list[Modes]  # Those in which the two agree.
    serial: int = dataclasses.field(default_factory=_serials.__next__)
    problems: dict[Any, str | None] = dataclasses.field(default_factory=dict)


def verified(kind: type[Adapter], module: nn.Module) -> Findings | str:
    """The findings for an adapter that passed the probe, or the reason that there is none."""
    errors: list[Exception] = []
    try:
        reason = global_interception()
        require(not reason, reason)
        require(not has_hooks(module), "it carries a hook")
        require("forward" not in vars(module), "it has had its forward replaced")
        code = _code_of(module, kind)
        require(not code.blind_spot, f"it reads {code.blind_spot} that could change unnoticed")
        for part, path in all_parts(module).items():
            reason = interception(part, path, code.methods)
            require(not reason, reason)
        for adapter in kind.candidates(module):
            try:
                return _probe(module, adapter, code)
            except Exception as error:  # Someone else's code can raise anything.
                errors.append(error)
    except (Mismatch, AttributeError, KeyError, IndexError, TypeError) as error:
        errors.append(error)
    reasons = [str(error) for error in errors if isinstance(error, Mismatch)]
    reasons.sort(key=_DIFFERS.__eq__)
    return reasons[0] if reasons else f"it has an unusual form ({errors[0]!r})"


def _code_of(module: nn.Module, kind: type[Adapter]) -> Code:
    parts = all_parts(module)
    classes = dict.fromkeys(original_class(type(part)) for part in parts)
    own = [pair for part in parts for pair in vars(part).items()]
    code = Code([kind.run, *(value for _, value in own if inspect.isfunction(value))], classes, ())
    if any({"getattr", "vars", "__dict__"} & {*body.co_names} for body in code.bodies):
        # It may compute a name.
        return Code(code.roots, classes, [name for name, value in own if is_comparable(value)])
    return code


def _probe(module: nn.Module, adapter: Adapter, code: Code) -> Findings:
    recorded = fingerprint(module, code.names, adapter.state)
    for old in [*_found.values()]:
        is_alike = (type(old.adapter), vars(old.adapter)) == (type(adapter), vars(adapter))
        if is_alike and old.fingerprint == recorded and not old.code.change():
            return old
    hollow = {
        id(p): nn.Parameter(torch.empty((), device="cpu").expand(p.shape))
        for p in module.parameters()
    }
    template = copied(module, hollow)

    def try_out() -> Findings:
        trials = _Trials(template, adapter)
        for modes in (_EVAL, _TRAINING):
            trials.closely(modes, trials.shapes(2, 5))
        with torch.no_grad():
            size = 1 + max(n for n in {32, *_sizes(template, code)} if n < _LARGEST_SIZE)
            for modes, batch, steps in [(_EVAL, 1, 0), (_TRAINING, size, 0), (_EVAL, 1, 2 * size)]:
                require(
                    trials.agree(modes, trials.shapes(batch, steps)), f"{_DIFFERS} at some sizes"
                )
            mixed = [
                m for m in ((True, False), (False, True)) if trials.agree(m, trials.shapes(2, 5))
            ]
            learned = trials.arguments, trials.layouts(), [_EVAL, _TRAINING, *mixed]
        return Findings(adapter, recorded, code, template, *learned)

    with torch.random.fork_rng([]):
        findings = apart(backends.use_backend("reference")(try_out))
    change = code.change()
    require(not change, f"a call changes {change}")
    _found[findings.serial] = findings
    return findings


@constant_while_compiling
def problem_at(serial: int, shapes: Any, modes: Modes, has_gradients: bool) -> str | None:
    """How a probed module differs at these shapes, or None if it does not take them.

    A size of None stands for any. It is tried at and beside each number that the code knows.
    """
    findings, case = _found[serial], (shapes, modes, has_gradients)

    def try_out() -> str | None:
        trials = _Trials(findings.template, findings.adapter)
        usual = trials.shapes(2, 5)
        given = [*shapes, *shapes][: len(usual)]
        axes = [axis for axis, size in enumerate(shapes[0]) if size is None]
        numbers = {n + i for n in _sizes(trials.twin, findings.code) for i in (-1, 0, 1)}

        def filled(axis: int = -1, size: int = 0) -> list[Any]:
            return [
                [n if n is not None else size if i == axis else own[i] for i, n in enumerate(shape)]
                for shape, own in zip(given, usual, strict=True)
            ]

        try:
            with torch.set_grad_enabled(has_gradients):
                trials.closely(modes, filled())
            with torch.no_grad():
                for axis, size in itertools.product(axes, numbers):
                    is_tried = 1 < size < _LARGEST_AXIS
                    require(not is_tried or trials.agree(modes, filled(axis, size)), _DIFFERS)
        except Mismatch as error:
            return f"at the shape {list(shapes[0])} {error}"
        except Exception:
            return None
        return ""

    if case not in findings.problems:
        findings.problems[case] = apart(backends.use_backend("reference")(try_out))
    return findings.problems[case]


def _sizes(module: nn.Module, code: Code) -> set[int]:
    """The numbers that the code might compare a batch or a length with."""
    steps = [step for body in code.bodies for step in dis.get_instructions(body)]
    literals = [s.argval for s in steps if s.opname in ("LOAD_CONST", "LOAD_SMALL_INT")]
    settings = [v for part in all_parts(module) for n, v in vars(part).items() if n in code.names]
    widths = {size for parameter in module.parameters() for size in parameter.shape}
    settings = [value for value in settings if type(value) is int and value not in widths]
    return {abs(n) for n in (*literals, *code.sizes, *settings) if type(n) is int}


def copied(module: nn.Module, stand_ins: dict[int, Any] | None = None) -> Any:
    """A plain copy. `deepcopy` alone refuses the results that some modules keep as attributes."""
    kept = {
        id(value): value.detach().clone()
        for part in all_parts(module)
        for value in (*vars(part).values(), *buffers(part).values())
        if isinstance(value, Tensor) and not value.is_leaf
    }
    twin = copy.deepcopy(module, kept | (stand_ins or {}))
    optimizers.forget(twin)
    for part in all_parts(twin):
        unswap(part)
        detach(part)
    return twin


class _Trials:
    def __init__(self, template: nn.Module, adapter: Adapter) -> None:
        """The real weights and rates could hide a difference: they may be zero, or saturate."""
        self._drawn = functools.partial(torch.randn, generator=torch.Generator().manual_seed(0))
        stand_ins = {
            id(p): nn.Parameter(self._drawn(p.shape) / (2 * p.shape[1:].numel() ** 0.5))
            for p in template.parameters()
        }
        self.twin, self.adapter = copied(template, stand_ins).cpu(), adapter
        rates: dict[type, float] = {}
        for parent in self.twin.modules():
            for child in parent.children():
                if type(child) is nn.Dropout:
                    child.p = rates.setdefault(type(parent), 1 / (3 + len(rates)))
        for path in adapter.tied_dropouts:
            self.twin.get_submodule(path).p = 1 / 3
        self.arguments = Arguments(type(self.twin).forward, adapter)
        self.shapes = functools.partial(adapter.probe_shapes, self.twin)

    def closely(self, modes: Modes, shapes: Sequence[Any]) -> None:
        """Watch the module's own code, and compare the results and the gradients."""
        twin, adapter = self.twin, self.adapter
        tensors = self._prepare(modes, adapter.probe_dtype, shapes)
        ours = [x.clone().requires_grad_() for x in tensors]
        theirs = [x.clone().requires_grad_() for x in tensors]
        inputs = [x.clone() for x in theirs]
        operators = _watching.Operators([*inputs, *twin.parameters()], adapter.rough_operators)
        with _watching.without_side_effects(twin, inputs, adapter), operators:
            expected = self._results(self._own, inputs)
        _watching.require_pytorchs_gradients(y for y in expected if isinstance(y, Tensor))
        tolerance = 1e-11 if not operators.used_float32 else 1e-5
        tolerance = tolerance if adapter.probe_dtype == torch.float64 else 1e-3
        got = self._results(self._fused, ours)
        require(_agree(got, expected, tolerance), _DIFFERS)
        if torch.is_grad_enabled():
            grads = self._gradients(got, ours), self._gradients(expected, theirs)
            require(_agree(*grads, tolerance), _DIFFERS)
        if self.arguments.ignored:
            own = functools.partial(self._own, ignored=self._drawn(len(ours[0]), 1).to(ours[0]))
            names = " or ".join(self.arguments.ignored)
            require(_agree(got, self._results(own, tensors), tolerance), f"it makes use of {names}")

    def agree(self, modes: Modes, shapes: Sequence[Any]) -> bool:
        tensors = self._prepare(modes, torch.float32, shapes)
        try:
            expected = self._results(self._own, [x.clone() for x in tensors])
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return True  # It takes no such input, so there is nothing to differ from.
        return _agree(self._results(self._fused, tensors), expected, 1e-3)

    def layouts(self) -> Layouts:
        layouts, tensors = Layouts(), self._prepare(_EVAL, torch.float32, self.shapes(2, 5))

        def noted(*inputs: Any) -> Any:
            result = self._own(*inputs)
            layouts.learn(inputs, result)
            return result

        for order in itertools.permutations(range(3)):
            with contextlib.suppress(RuntimeError):  # It takes no input of this layout.
                self.adapter.exercise(self.twin, noted, *(reordered(x, order) for x in tensors))
        return layouts

    def _prepare(self, modes: Modes, dtype: torch.dtype, shapes: Any) -> list[Tensor]:
        for part in self.twin.to(dtype).modules():
            part.training = modes[type(part) is nn.Dropout]
        return [3 * self._drawn(shape, dtype=dtype) for shape in shapes]

    def _own(self, *inputs: Any, ignored: Any = None) -> Any:
        return self.arguments.call(self.twin, inputs, ignored)

    def _fused(self, *inputs: Any) -> Any:
        result = self.adapter.run(self.twin, *inputs)
        return self._own(*inputs) if result is None else result

    def _results(self, call: Callable[..., Any], tensors: Sequence[Tensor]) -> list[Any]:
        """What the calls return, and then the attributes that they set."""
        places = list(itertools.product(self.twin.modules(), self.adapter.state))
        for part, name in places:
            if name in vars(part):
                setattr(part, name, None)
        with _watching.DropoutStandIn():
            result = self.adapter.exercise(self.twin, call, *tensors)
        results = result if type(result) is tuple else [result]
        return [type(result), *results, *(vars(part).get(name) for part, name in places)]

    def _gradients(self, results: list[Any], leaves: list[Tensor]) -> list[Any]:
        outputs = [y for y in results if isinstance(y, Tensor) and y.requires_grad]
        generator = torch.Generator().manual_seed(1)
        incoming = [torch.randn(y.shape, generator=generator).to(y.dtype) for y in outputs]
        wanted = [*leaves, *self.twin.parameters()]
        grads = torch.autograd.grad(outputs, wanted, incoming, allow_unused=True)
        # Together, as one of them alone may be nothing but rounding noise. An optimizer skips a
        # parameter that has none, and decays one whose gradient is zero.
        present = torch.cat([grad.flatten() for grad in grads if grad is not None])
        return [present, [grad is None for grad in grads]]


def _agree(ours: list[Any], theirs: list[Any], tolerance: float) -> bool:
    def is_close(a: Any, b: Any) -> bool:
        if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
            return type(a) is type(b) and a == b
        a, b = a.detach().double(), b.detach().double()
        return a.shape == b.shape and bool((a - b).norm() <= tolerance * b.norm())

    return len(ours) == len(theirs) and all(map(is_close, ours, theirs))
