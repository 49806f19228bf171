"""Sees what a module's own code does besides computing the results that the probe compares.

Note [Smooth operators]
Two analytic functions that agree at a random point agree everywhere. A clamp, a comparison or a
test for NaN breaks that argument: it may act only on inputs that the probe never draws. So whatever
depends on an input or a weight may go only through smooth operators, and the few rough ones that
the adapter accounts for. Nothing may be random, apart from dropout, which has a stand-in.
"""

import contextlib
import random
import weakref
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from tsfast._runtime.torch_private import (
    CustomNode,
    DispatchMode,
    buffers,
    edits_of,
    parameters,
    tree_leaves,
    undispatched,
)
from tsfast.interop._adapter import Adapter, all_parts, joined, require

_SMOOTH = frozenset(
    """
    clone copy to_copy unsafe_view unsafe_split cat stack repeat repeat_interleave flip roll fill
    zero index index_select index_put gather scatter masked_fill where triu tril
    constant_pad_nd replication_pad1d reflection_pad1d
    add sub rsub neg mul div reciprocal addcmul addcdiv lerp sum mean cumsum var std var_mean
    std_mean mm bmm addmm baddbmm mv dot convolution avg_pool2d
    pow sqrt rsqrt exp sin tanh sigmoid erf gelu softmax safe_softmax
    native_layer_norm native_batch_norm native_batch_norm_legit
    scaled_dot_product_flash_attention_for_cpu
    """.split()  # noqa: SIM905
)


class DropoutStandIn(TorchFunctionMode):
    """Turns each dropout into a fixed, smooth distortion, so its place and rate show in results."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        require(function is not Tensor.register_hook, "it hooks a gradient")
        if function is F.multi_head_attention_forward:
            with self:
                return undispatched(function)(*args, **(kwargs or {}))
        return _STAND_INS.get(function, function)(*args, **(kwargs or {}))


def _dropout(x: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    return x + p * x.sin() if training and p else x


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    *rest: Any,
    **named: Any,
) -> Tensor:
    identity = torch.eye(key.shape[-2], dtype=key.dtype).expand(*key.shape[:-1], -1)
    weights = F.scaled_dot_product_attention(query, key, identity, attn_mask, 0.0, *rest, **named)
    return _dropout(weights, dropout_p) @ value


_STAND_INS: dict[Any, Any] = {F.dropout: _dropout, F.scaled_dot_product_attention: _attention}


class Operators(DispatchMode):
    """Refuses those that are random, or are rough and get a value that depends on `sources`."""

    def __init__(self, sources: Iterable[Tensor], rough: Iterable[str]) -> None:
        super().__init__()
        self._allowed = _SMOOTH.union(rough)
        self._dependent = weakref.WeakSet(tensor.untyped_storage() for tensor in sources)
        self.used_float32 = False

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operator.__name__.partition(".")[0].strip("_")
        draws = torch.Tag.nondeterministic_seeded in operator.tags and name not in _SMOOTH
        require(not draws, f"it draws random numbers ({name}) where the fused op does not")
        result = operator(*args, **(kwargs or {}))
        reads_values = not (operator.is_view or name.startswith("new_") or name.endswith("_like"))
        if reads_values and any(
            x.untyped_storage() in self._dependent for x in _tensors((args, kwargs))
        ):
            described = "a tensor's value in Python" if name == "local_scalar_dense" else name
            require(name in self._allowed, f"it uses {described}, which the fused op does not")
            for tensor in _tensors(result):
                self._dependent.add(tensor.untyped_storage())
                self.used_float32 |= tensor.dtype == torch.float32
        return result


def _tensors(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


@contextlib.contextmanager
def without_side_effects(
    module: nn.Module, inputs: Sequence[Tensor], adapter: Adapter
) -> Iterator[None]:
    """Raises `Mismatch` if the block changes anything but the attributes in `adapter.state`."""
    before, versions = _state(module, adapter), [*map(edits_of, inputs)]
    python, numpy = random.getstate(), np.random.get_state()
    try:
        yield
        is_still = random.getstate() == python and all(
            map(np.array_equal, np.random.get_state(), numpy)
        )
        require(is_still, "it draws random numbers where the fused op does not")
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
    require([*map(edits_of, inputs)] == versions, "it edits its input in place")
    for name, (value, mark) in _state(module, adapter).items():
        old, old_mark = before.get(name, (before, None))
        is_same = value is old or (isinstance(value, int | float | str) and value == old)
        require(is_same and mark == old_mark, f"a call changes its {name}")


def _state(module: nn.Module, adapter: Adapter) -> dict[str, tuple[Any, int | None]]:
    """Each attribute, with a number that an edit in place would change."""
    return {
        joined(path, name): (value, _mark(value))
        for part, path in all_parts(module).items()
        for name, value in (vars(part) | buffers(part) | parameters(part)).items()
        if name not in adapter.state
    }


def _mark(value: Any) -> int | None:
    if isinstance(value, Tensor):
        return edits_of(value)
    return len(value) if isinstance(value, Sized) else None


def require_pytorchs_gradients(outputs: Iterable[Tensor]) -> None:
    """A backward pass of its own may clip or skip a gradient only when that is large."""
    nodes = [output.grad_fn for output in outputs if output.grad_fn is not None]
    seen = set(nodes)
    for node in nodes:
        require(not isinstance(node, CustomNode), f"it has its own gradient, {node.name()}")
        earlier = {other for other, _ in node.next_functions if other is not None} - seen
        seen |= earlier
        nodes += earlier
