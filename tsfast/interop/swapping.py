"""Swapping fused ops into an existing model, and out again.

A swapped module keeps all its children and parameters. Only its class changes, to a subclass whose
`forward` gathers them for a fused op.
"""

import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import nn
from torch.optim import Optimizer

from tsfast import backends
from tsfast._runtime.torch_private import lacking
from tsfast.interop import _native, _optimizers
from tsfast.interop._adapter import Adapter, all_parts, joined, parts_of
from tsfast.interop._classes import _blank, swap  # noqa: F401 (Pickles name `_blank` here.)
from tsfast.interop._decompositions import Decomposition, MeanOfDecompositions
from tsfast.interop._encoders import EncoderLayer
from tsfast.interop._guard import Guard
from tsfast.interop._norms import ReversibleNorm
from tsfast.interop._probe import Findings, verified
from tsfast.interop._shuffles import Shuffle
from tsfast.interop._swapped import ADAPTER, GUARD, HAS_OPTIMIZER, unswap
from tsfast.interop._trees import Tree
from tsfast.interop._wavelets import ClusteredLinear, Merge, Split, WaveletBlock

Model = TypeVar("Model", bound=nn.Module)

_ADAPTERS: tuple[type[Adapter], ...] = (
    *(Tree, Shuffle, WaveletBlock, Merge, Split, ClusteredLinear),
    *(Decomposition, MeanOfDecompositions, EncoderLayer, ReversibleNorm),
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

    def __str__(self) -> str:
        return "\n".join(map(str, (*self.parts, *self)))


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


def check_model(model: Any) -> None:
    if isinstance(model, nn.Module):
        return
    held: dict[str, Any] = {}
    for name, value in getattr(model, "__dict__", {}).items():
        is_list = isinstance(value, list | tuple)
        held |= {f"{name}[{i}]": item for i, item in enumerate(value)} if is_list else {name: value}
    networks = [
        f".{name}" for name, m in held.items() if isinstance(m, nn.Module) and [*m.parameters()]
    ]
    advice = f", which holds its network in {' and '.join(networks)}: pass that" * bool(networks)
    raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}{advice}")


def swap_all(model: nn.Module, learn_order: bool | None = None) -> list[tuple[Swap, int]]:
    """What was done with each module, and the level at which to log it."""
    done, said = [], set[str]()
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
    return done


def accelerate(
    model: Model, *, learn_order: bool | None = None, optimizer: Optimizer | None = None
) -> Model:
    """Swap fused ops into `model`, in place, and return it.

    It knows SCINet trees, S3, AdaWaveNet's parts, series decompositions, reversible normalisation
    and Informer's encoder layer. Each is first compared with the fused op, and one that differs is
    left as it is. One that changes later runs its own code, with a warning. Parameters and
    `state_dict` keys do not change. `tsfast.interop.explain` lists what happened, and
    `tsfast.interop.restore` undoes the swaps.

    Args:
        learn_order: Give S3's scores the straight-through gradient, which the package lacks.
        optimizer: An Adam, AdamW or SGD to switch to PyTorch's fused form, in place.
    """
    check_model(model)
    if optimizer is not None and not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be a torch.optim.Optimizer; got {type(optimizer).__name__}"
        )
    if lacking:
        backends.warn_of_fallback("accelerate", "cpu", backends.obstacle("cpu", torch.empty(0)))
        return model
    done = swap_all(model, learn_order)
    if optimizer is not None:
        for reason in _optimizers.fuse(optimizer, model):
            _log.warning(f"tsfast.accelerate: {reason}")
        for part in all_parts(model):
            if GUARD in vars(part):
                vars(part)[HAS_OPTIMIZER] = True
    if not any(entry.swapped for entry, _ in done):
        why = "; ".join(str(entry) for entry, _ in done)
        why = why or "the model has no module of a kind that it knows"
        warnings.warn(f"tsfast.accelerate swapped nothing: {why}", stacklevel=2)
        return model
    for entry, level in done:
        _log.log(level, f"tsfast.accelerate: {entry}")
    return model


def explain(model: nn.Module) -> list[Swap]:
    """Each module that `accelerate` knows or nearly knows, whether it is swapped, and why not.

    Of tsfast's own models and layers, it lists each part and whether that is fused. Where there are
    modules to swap as well, those parts are only printed.
    """
    check_model(model)
    swaps = _Swaps()
    like = next((p for p in model.parameters() if p.is_floating_point()), torch.empty(0))
    like = torch.empty(0, dtype=like.dtype, device=like.device)
    for path, _, kind, outcome, is_swapped, _ in _search(model, "", set(), False):
        reason = outcome if isinstance(outcome, str) else "accelerate would swap it"
        swaps.append(
            Swap(path, kind, is_swapped, _native.without_kernels(like) if is_swapped else reason)
        )
    has_optimizer = any(HAS_OPTIMIZER in vars(part) for part in all_parts(model))
    if swaps and not has_optimizer and any(p.requires_grad for p in model.parameters()):
        swaps[-1] = _SwapWithAdvice(*swaps[-1])
    swaps.parts = [
        _Part(at, kind, not why, why) for at, kind, why in _native.routes(model, "", like)
    ]
    return swaps or _Swaps(swaps.parts)


def restore(model: Model) -> Model:
    """Undo the swaps of `accelerate`, in place, and return the model."""
    check_model(model)
    for part in all_parts(model):
        unswap(part)
    return model
