"""Swapping fused ops into an existing model, and out again.

A swapped module keeps all its children and parameters. Only its class changes, to a subclass whose
`forward` gathers them for a fused op. The rest of the model gets operators: see Note [Scopes].
"""

import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import nn
from torch.optim import Optimizer

from tsfast import backends
from tsfast._runtime import optimizers
from tsfast._runtime.torch_private import lacking
from tsfast.interop import _holders, _native, _scopes
from tsfast.interop._adapter import Adapter, all_parts, joined, parts_of
from tsfast.interop._classes import _blank, swap  # noqa: F401 (Pickles name `_blank` here.)
from tsfast.interop._decompositions import Decomposition, MeanOfDecompositions
from tsfast.interop._encoders import EncoderLayer, PyPotsEncoderLayer, TorchEncoderLayer
from tsfast.interop._guard import Guard
from tsfast.interop._norms import ReversibleNorm
from tsfast.interop._probe import Findings, verified
from tsfast.interop._shuffles import Shuffle
from tsfast.interop._swapped import ADAPTER, GUARD, HAS_OPTIMIZER, detach, unswap
from tsfast.interop._trees import Tree
from tsfast.interop._wavelets import ClusteredLinear, Merge, Split, WaveletBlock

Model = TypeVar("Model")

_ADAPTERS: tuple[type[Adapter], ...] = (
    *(Tree, Shuffle, WaveletBlock, Merge, Split, ClusteredLinear),
    *(Decomposition, MeanOfDecompositions, ReversibleNorm),
    *(EncoderLayer, TorchEncoderLayer, PyPotsEncoderLayer),
)
_ADVICE = "Pass optimizer= to accelerate too: an unfused optimizer may now be half of a step."
_log = logging.getLogger("tsfast")


class Swap(NamedTuple):
    """One module that is, or looks like, a known kind. `reason` says why it is not swapped."""

    path: str
    kind: str
    swapped: bool
    reason: str = ""

    def __str__(self) -> str:
        done = self._done + (f", but {self.reason}" if self.reason else "")
        outcome = done if self.swapped else f"not {self._done}: {self.reason}"
        return f"{self.path or '(the model)'}: {self.kind}, {outcome}"

    @property
    def _done(self) -> str:
        return "swapped"


class _Part(Swap):
    """Of one of tsfast's own models. It is `swapped` if it is fused."""

    _done = "fused"


class _SwapWithAdvice(Swap):
    """The advice is no item of the list, since programs count those."""

    def __str__(self) -> str:
        return f"{super().__str__()}\n{_ADVICE}"


class _Swaps(list[Swap]):
    parts: Sequence[Swap] = ()  # Beside swaps they are no items either.
    operators: Sequence[str] = ()

    def __str__(self) -> str:
        return "\n".join(map(str, (*self.parts, *self, *self.operators)))


class _Found(NamedTuple):
    path: str
    module: nn.Module
    kind: str
    outcome: Findings | str  # Or the reason that there are none.
    is_swapped: bool = False
    is_near_miss: bool = False


def _search(module: nn.Module, path: str, seen: set[nn.Module], again: bool) -> Iterator[_Found]:
    """With `again`, a swapped module that has changed gets a new probe."""
    if module in seen:
        return
    seen.add(module)
    guard = vars(module).get(GUARD)
    if guard is not None:
        kind, reason = vars(module)[ADAPTER].kind, guard.verdict(module)
        reason = reason if isinstance(reason, str) else ""
        if not reason or not again:
            outcome = f"it runs its own code, as {reason}" if reason else guard.findings
            yield _Found(path, module, kind, outcome, is_swapped=not reason)
            return
    adapter = next((kind for kind in _ADAPTERS if not kind.lacks(module)), None)
    if adapter is not None:
        outcome = verified(adapter, module)
        yield _Found(path, module, adapter.kind, outcome)
        if not (adapter.has_parts and isinstance(outcome, str)):
            return
    within = [
        found
        for name, part in parts_of(module)
        for found in _search(part, joined(path, name), seen, again)
    ]
    is_ours = type(module).__module__.startswith(("tsfast.nn", "tsfast.models"))
    similar = next((kind for kind in _ADAPTERS if kind.resembles(module)), None)
    if similar and adapter is None and not is_ours and all(found.is_near_miss for found in within):
        reason = f"it only resembles one, and lacks {', '.join(similar.lacks(module))}"
        yield _Found(path, module, similar.kind, reason, is_near_miss=True)
    else:
        yield from within


def swap_all(model: nn.Module, learn_order: bool | None = None) -> list[tuple[Swap, int]]:
    """What was done with each module, and the level at which to log it."""
    done, said = [], set[str]()
    for part in all_parts(model):
        detach(part)
    for path, module, kind, outcome, _, is_near_miss in list(_search(model, "", set(), True)):
        if isinstance(outcome, str):
            unswap(module)
            level = logging.INFO if is_near_miss else logging.WARNING
            done.append((Swap(path, kind, False, outcome), level))
            continue
        adapter, earlier = outcome.adapter, vars(module).get(ADAPTER)
        if isinstance(adapter, Shuffle):
            adapter = earlier or adapter if learn_order is None else Shuffle(learn_order)
        swap(module, adapter, Guard(outcome, said))
        done.append((Swap(path, kind, True), logging.INFO))
    _scopes.attach(model)
    return done


def accelerate(
    model: Model, *, learn_order: bool | None = None, optimizer: Optimizer | None = None
) -> Model:
    """Make `model` faster, in place, and return it.

    It is a `torch.nn.Module`, or a model of neuralforecast, PyPOTS or darts. Fused ops are swapped
    in for SCINet trees, S3, AdaWaveNet's parts, series decompositions, reversible normalisation
    and encoder layers. Each is first compared with the fused op, and one that differs is left as
    it is. One that changes later runs its own code, with a warning. Everywhere else the model's own
    code runs, and on a CPU its products, convolutions, dropout and attention get faster kernels.

    Parameters and `state_dict` keys do not change. `tsfast.interop.explain` lists what happened,
    and `tsfast.interop.restore` undoes it.

    Args:
        learn_order: Give S3's scores the straight-through gradient, which the package lacks.
        optimizer: An Adam, AdamW or SGD to switch to PyTorch's fused form, in place. One that
            Lightning or a framework makes for the model is switched without this.
    """
    networks = _holders.networks_of(model)
    if optimizer is not None and not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be a torch.optim.Optimizer; got {type(optimizer).__name__}"
        )
    if lacking:
        backends.warn_of_fallback("accelerate", "cpu", backends.obstacle("cpu", torch.empty(0)))
        return model
    if _holders.builds_in_fit(model):
        _holders.wait_for_networks(model, _accelerate_held, learn_order)
    for network in networks.values():
        is_held = network is not model or hasattr(network, "configure_optimizers")
        done = (_accelerate_held if is_held else swap_all)(network, learn_order)
        if optimizer is not None:
            for reason in optimizers.fuse(optimizer, network):
                _log.warning(f"tsfast.accelerate: {reason}")
            for part in all_parts(network):
                if GUARD in vars(part):
                    vars(part)[HAS_OPTIMIZER] = True
        _tell(network, done)
    return model


def _accelerate_held(network: nn.Module, learn_order: bool | None) -> list[tuple[Swap, int]]:
    optimizers.watch(network)
    return swap_all(network, learn_order)


def _tell(network: nn.Module, done: list[tuple[Swap, int]]) -> None:
    is_large = _scopes.is_large(network)
    if any(entry.swapped for entry, _ in done) or (is_large and _scopes.coverage(network)):
        for entry, level in done:
            _log.log(level, f"tsfast.accelerate: {entry}")
    else:
        why = "; ".join(str(entry) for entry, _ in done)
        why = why or "the model has no module of a kind that it knows, and no large layer"
        warnings.warn(f"tsfast.accelerate swapped nothing: {why}", stacklevel=3)


def explain(model: Any) -> list[Swap]:
    """Each module that `accelerate` knows or nearly knows, whether it is swapped, and why not.

    Of tsfast's own models and layers, it lists each part and whether that is fused. Where there are
    modules to swap as well, those parts are only printed. So is what the operators cover.
    """
    swaps, parts, operators = _Swaps(), list[Swap](), list[str]()
    networks = _holders.networks_of(model)
    for at, network in networks.items():
        like = next((p for p in network.parameters() if p.is_floating_point()), torch.empty(0))
        like = torch.empty(0, dtype=like.dtype, device=like.device)
        for path, _, kind, outcome, is_swapped, _ in _search(network, at, set(), False):
            reason = outcome if isinstance(outcome, str) else "accelerate would swap it"
            reason = _native.without_kernels(like) if is_swapped else reason
            swaps.append(Swap(path, kind, is_swapped, reason))
        parts += [
            _Part(p, kind, not why, why) for p, kind, why in _native.routes(network, at, like)
        ]
        if covered := _scopes.coverage(network, bool(swaps)):
            operators.append(f"{at}: " * bool(at) + covered)
    if swaps and any(map(_lacks_optimizer, networks.values())):
        swaps[-1] = _SwapWithAdvice(*swaps[-1])
    swaps.parts = parts
    swaps = swaps or _Swaps(parts)
    swaps.operators = operators or ["the network is made in fit"] * (not networks)
    return swaps


def _lacks_optimizer(network: nn.Module) -> bool:
    if optimizers.is_watched(network) or any(HAS_OPTIMIZER in vars(m) for m in all_parts(network)):
        return False
    return any(parameter.requires_grad for parameter in network.parameters())


def restore(model: Model) -> Model:
    """Undo `accelerate`, in place, and return the model. An optimizer stays fused."""
    for network in _holders.networks_of(model).values():
        optimizers.forget(network)
        for part in all_parts(network):
            unswap(part)
            detach(part)
    _holders.stop_waiting(model)
    return model
