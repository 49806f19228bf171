"""Swapping fused ops into an existing model, and out again.

A swapped module keeps all its children and parameters. Only its class changes, to a subclass whose
`forward` gathers them for a fused op.
"""

import functools
import logging
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar, cast

from torch import Tensor, nn

from tsfast.interop._adapter import Adapter, Mismatch, require
from tsfast.interop._probe import probe
from tsfast.interop._shuffles import Shuffle
from tsfast.interop._trees import Tree
from tsfast.interop._wavelets import Decomposition, Merge, Split

Model = TypeVar("Model", bound=nn.Module)

_ADAPTERS: tuple[type[Adapter], ...] = (Tree, Shuffle, Merge, Split, Decomposition)
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_log = logging.getLogger("tsfast")


class Swap(NamedTuple):
    """One recognised module. `reason` says why it is not swapped."""

    path: str
    kind: str
    swapped: bool
    reason: str = ""

    def __str__(self) -> str:
        outcome = "swapped" if self.swapped else f"not swapped: {self.reason}"
        return f"{self.path or '(the model)'}: {self.kind}, {outcome}"


class _Swapped:
    _tsfast_adapter: Adapter

    def forward(self: Any, *inputs: Any, **named: Any) -> Any:
        usual = not named and all(isinstance(x, Tensor) and x.is_floating_point() for x in inputs)
        result = self._tsfast_adapter.run(self, *inputs) if usual else None
        return super().forward(*inputs, **named) if result is None else result  # type: ignore[misc]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _blank, (type(self).__bases__[1],), self.__getstate__()


@functools.cache
def _swapped_class(original: type) -> type:
    return type(original.__name__, (_Swapped, original), {})


def _blank(original: type) -> Any:
    """Pickles name this function and the adapters' classes, so they must stay where they are."""
    return object.__new__(_swapped_class(original))


def _verified(kind: type[Adapter], module: nn.Module) -> Adapter | str:
    """An adapter that passed the probe, or the reason that there is none."""
    reasons = []
    try:
        for name, part in module.named_modules():
            where = f"its part {name}" if name else "it"
            require(not any(getattr(part, hooks) for hooks in _HOOKS), f"{where} carries a hook")
            require("forward" not in vars(part), f"{where} has had its forward replaced")
        for adapter in kind.candidates(module):
            try:
                probe(module, adapter)
            except Exception as error:  # Someone else's code can raise anything.
                reasons.append(error)
            else:
                return adapter
    except (Mismatch, AttributeError, KeyError, TypeError) as error:
        reasons.append(error)
    mismatches = [str(error) for error in reasons if isinstance(error, Mismatch)]
    return mismatches[0] if mismatches else f"it has an unusual form ({reasons[0]!r})"


def _recognised(
    module: nn.Module, path: str = ""
) -> Iterator[tuple[str, nn.Module, str, Adapter | str]]:
    if not isinstance(module, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(module).__name__}")
    if isinstance(module, _Swapped):
        yield path, module, module._tsfast_adapter.kind, module._tsfast_adapter
    elif kind := next((kind for kind in _ADAPTERS if kind.recognises(module)), None):
        yield path, module, kind.kind, _verified(kind, module)
    else:
        for name, child in module.named_children():
            yield from _recognised(child, f"{path}.{name}" if path else name)


def accelerate(model: Model, *, learn_order: bool | None = None) -> Model:
    """Swap fused ops into `model`, in place, and return it.

    It knows SCINet trees, S3, AdaWaveNet's lifting, and `series_decomp`. Each is first compared
    with the fused op on a small probe, and one that differs or carries hooks is left as it is.
    Parameters and `state_dict` keys do not change. `tsfast.interop.explain` lists what happened,
    and `tsfast.interop.restore` undoes it.

    Args:
        learn_order: Give S3's scores the straight-through gradient, which the package lacks.
    """
    swaps = []
    for path, module, kind, adapter in _recognised(model):
        if isinstance(adapter, str):
            swaps.append(Swap(path, kind, False, adapter))
            continue
        if isinstance(adapter, Shuffle) and learn_order is not None:
            adapter = Shuffle(learn_order)
        vars(module)["_tsfast_adapter"] = adapter
        if not isinstance(module, _Swapped):
            module.__class__ = _swapped_class(cast(Any, type(module)))
        swaps.append(Swap(path, kind, True))
    if not any(swap.swapped for swap in swaps):
        why = "; ".join(map(str, swaps)) or "the model has no module of a kind that it knows"
        warnings.warn(f"tsfast.accelerate swapped nothing: {why}", stacklevel=2)
        return model
    for swap in swaps:
        _log.log(logging.INFO if swap.swapped else logging.WARNING, f"tsfast.accelerate: {swap}")
    return model


def explain(model: nn.Module) -> list[Swap]:
    """Each module that `accelerate` recognises, whether it is swapped, and why not."""
    swaps = []
    for path, module, kind, adapter in _recognised(model):
        swapped = isinstance(module, _Swapped)
        reason = adapter if isinstance(adapter, str) else "accelerate would swap it"
        swaps.append(Swap(path, kind, swapped, "" if swapped else reason))
    return swaps


def restore(model: Model) -> Model:
    """Undo `accelerate`, in place, and return the model."""
    for module in model.modules():
        if isinstance(module, _Swapped):
            del vars(module)["_tsfast_adapter"]
            module.__class__ = type(module).__bases__[1]
    return model
