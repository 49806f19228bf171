"""Comparing a module's own code with its adapter, on a copy that has random weights."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tsfast import backends
from tsfast.interop import _watching
from tsfast.interop._adapter import Adapter, Mismatch, all_parts, require
from tsfast.interop._calls import Arguments, Layouts, reordered
from tsfast.interop._classes import unswap
from tsfast.interop._code import Code
from tsfast.interop._fingerprint import Fingerprint, fingerprint, interception
from tsfast.replay.modules import has_global_hooks

Modes = tuple[bool, bool]  # Whether the layers, and whether the dropouts, are training.

_EVAL, _TRAINING = (False, False), (True, True)
_DIFFERS = "it does not compute what the fused op does"
_LARGEST_SIZE = 2100


class Findings(NamedTuple):
    """What was probed, and what the probe learned."""

    adapter: Adapter
    fingerprint: Fingerprint
    code: Code
    arguments: Arguments
    layouts: Layouts
    modes: list[Modes]  # Those in which the two agree.


def verified(kind: type[Adapter], module: nn.Module) -> Findings | str:
    """The findings for an adapter that passed the probe, or the reason that there is none."""
    errors: list[Exception] = []
    try:
        require(not has_global_hooks(), "a global module hook is registered")
        for part, path in all_parts(module).items():
            reason = interception(part, path)
            require(not reason, reason)
        for adapter in kind.candidates(module):
            try:
                return _probe(module, adapter)
            except Exception as error:  # Someone else's code can raise anything.
                errors.append(error)
    except (Mismatch, AttributeError, KeyError, IndexError, TypeError) as error:
        errors.append(error)
    reasons = [str(error) for error in errors if isinstance(error, Mismatch)]
    reasons.sort(key=_DIFFERS.__eq__)
    return reasons[0] if reasons else f"it has an unusual form ({errors[0]!r})"


def _probe(module: nn.Module, adapter: Adapter) -> Findings:
    code = Code(dict.fromkeys(type(part) for part in all_parts(module)))
    recorded = fingerprint(module, code.names, adapter.state)
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.device("cpu"),
        torch.random.fork_rng([]),
        backends.use_backend("reference"),
    ):
        torch.default_generator.manual_seed(0)
        trials = _Trials(_twin(module), adapter)
        for modes in (_EVAL, _TRAINING):
            trials.closely(modes)
        with torch.no_grad():
            size = _size_beyond(module, code)
            for modes, batch, steps in [(_EVAL, 1, 0), (_TRAINING, size, 0), (_EVAL, 1, 2 * size)]:
                require(trials.agree(modes, batch, steps), f"{_DIFFERS} at some sizes")
            mixed = [modes for modes in ((True, False), (False, True)) if trials.agree(modes, 2, 5)]
            layouts = trials.layouts()
    require(code.is_unchanged(), f"a call changes {code.change()}")
    return Findings(adapter, recorded, code, trials.arguments, layouts, [_EVAL, _TRAINING, *mixed])


def _size_beyond(module: nn.Module, code: Code) -> int:
    """Larger than any number that the code might compare a batch or a length with."""
    widths = {size for parameter in module.parameters() for size in parameter.shape}
    settings = {
        value
        for part in all_parts(module)
        for name, value in vars(part).items()
        if name in code.names and type(value) is int
    }
    return 1 + max(size for size in {32, *code.sizes, *settings - widths} if size < _LARGEST_SIZE)


def copied(module: nn.Module, stand_ins: dict[int, Any] | None = None) -> Any:
    """A plain copy. `deepcopy` alone refuses the results that some modules keep as attributes."""
    kept = {
        id(value): value.detach().clone()
        for part in all_parts(module)
        for value in (*vars(part).values(), *part._buffers.values())
        if isinstance(value, Tensor) and not value.is_leaf
    }
    twin = copy.deepcopy(module, kept | (stand_ins or {}))
    for part in all_parts(twin):
        unswap(part)
    return twin


def _twin(module: nn.Module) -> nn.Module:
    """The real weights and rates could hide a difference: they may be zero, or saturate a layer."""
    stand_ins: dict[int, Any] = {}
    for parameter in module.parameters():
        fan_in = parameter.shape[1:].numel()
        stand_ins[id(parameter)] = nn.Parameter(torch.randn(parameter.shape) / (2 * fan_in**0.5))
    twin, rates = copied(module, stand_ins), dict[type, float]()
    for parent in twin.modules():
        for child in parent.children():
            if type(child) is nn.Dropout:
                child.p = rates.setdefault(type(parent), 1 / (3 + len(rates)))
    return twin.cpu()


class _Trials:
    def __init__(self, twin: nn.Module, adapter: Adapter) -> None:
        self.twin, self.adapter = twin, adapter
        self.arguments = Arguments(type(twin).forward, adapter)

    def closely(self, modes: Modes) -> None:
        """Watch the module's own code, and compare the results and the gradients."""
        twin, adapter = self.twin, self.adapter
        tensors = self._prepare(modes, adapter.probe_dtype, 2, 5)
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
        grads = self._gradients(got, ours), self._gradients(expected, theirs)
        require(_agree(*grads, tolerance), _DIFFERS)
        if self.arguments.ignored:
            own = functools.partial(self._own, ignored=torch.rand(2, 1, dtype=adapter.probe_dtype))
            names = " or ".join(self.arguments.ignored)
            require(_agree(got, self._results(own, tensors), tolerance), f"it makes use of {names}")

    def agree(self, modes: Modes, batch: int, steps: int) -> bool:
        tensors = self._prepare(modes, torch.float32, batch, steps)
        try:
            expected = self._results(self._own, [x.clone() for x in tensors])
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return True  # It takes no such input, so there is nothing to differ from.
        return _agree(self._results(self._fused, tensors), expected, 1e-3)

    def layouts(self) -> Layouts:
        layouts, tensors = Layouts(), self._prepare(_EVAL, torch.float32, 2, 5)

        def noted(*inputs: Any) -> Any:
            result = self._own(*inputs)
            layouts.learn(inputs, result)
            return result

        for order in itertools.permutations(range(3)):
            with contextlib.suppress(RuntimeError):  # It takes no input of this layout.
                self.adapter.exercise(self.twin, noted, *(reordered(x, order) for x in tensors))
        return layouts

    def _prepare(self, modes: Modes, dtype: torch.dtype, batch: int, steps: int) -> list[Tensor]:
        for part in self.twin.to(dtype).modules():
            part.training = modes[type(part) is nn.Dropout]
        shapes = self.adapter.probe_shapes(self.twin, batch, steps)
        return [3 * torch.randn(shape, dtype=dtype) for shape in shapes]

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
