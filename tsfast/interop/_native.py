"""How the parts of tsfast's own models and layers will run."""

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

import tsfast.nn
from tsfast import backends
from tsfast._runtime.gate import listener
from tsfast._runtime.torch_private import HOOKS
from tsfast.interop._adapter import joined
from tsfast.interop._probe import copied
from tsfast.models import Forecaster
from tsfast.models.scanet import CALENDAR_FEATURES

_LAYERS = tuple(getattr(tsfast.nn, name) for name in tsfast.nn.__all__)


def routes(module: Any, path: str, like: Tensor) -> Iterator[tuple[str, str, str]]:
    """For each part: its path, what it is, and the reason if it is not fused."""
    reason = without_kernels(like)
    if isinstance(module, Forecaster) and not reason:
        yield from _heard(module, path, like)
    elif isinstance(module, (Forecaster, *_LAYERS)):
        yield path, type(module).__name__, reason
    else:
        for name, child in module.named_children():
            yield from routes(child, joined(path, name), like)


def without_kernels(like: Tensor) -> str:
    backend, reason = backends.explain(like)
    return f"it gets no kernel: {reason or 'the reference is forced'}" * (backend == "reference")


def _heard(model: Any, path: str, like: Tensor) -> Iterator[tuple[str, str, str]]:
    """What the gate says while a copy forecasts one window. Its hooks do nothing."""
    twin = copied(model)
    paths = {part: own for own, part in twin.named_modules(prefix=path)}
    for table in (getattr(part, name, {}) for part in paths for name in HOOKS):
        table.update(dict.fromkeys(table, lambda *_: None))
    x = like.new_zeros(1, model.seq_len, model.channels)
    calendar = x.new_zeros(1, model.seq_len + model.pred_len, CALENDAR_FEATURES)
    named = {"calendar": calendar} if getattr(model, "calendar", None) is not None else {}
    # A subclass's `forward` may take other arguments.
    shipped: Any = next(c for c in type(model).__mro__ if c.__module__.startswith("tsfast."))
    heard = listener.heard = []
    try:
        with torch.no_grad(), torch.random.fork_rng([x.device] * x.is_cuda):
            shipped.forward(twin, x, **named)
    except Exception as error:  # A part may be anybody's.
        heard.append(([twin], type(model).__name__, f"a trial call raised {error!r}"))
    finally:
        listener.heard = None

    def place(modules: Any) -> str:
        own = [paths[module] for module in modules]
        steps = zip(*(name.split(".") for name in own), strict=False)
        shared = ".".join(step[0] for step in takewhile(lambda step: len({*step}) == 1, steps))
        return shared if shared != path else ", ".join(own)

    heard.sort(key=lambda decision: decision[0][0] is not twin)
    yield from dict.fromkeys((place(modules), kind, reason) for modules, kind, reason in heard)
