"""How a module's calls map to its adapter's inputs, and how its results are laid out."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from tsfast._runtime.code import SCALARS
from tsfast.interop._adapter import Adapter

Order = tuple[int, ...]  # A tensor's axes, from the outermost in memory.


class Arguments:
    """The parameters of a `forward`. Those that the adapter does not read must be as probed."""

    def __init__(self, forward: Callable[..., Any], adapter: Adapter) -> None:
        _, *parameters = inspect.signature(forward).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        positional = [p.name for p in named if p.kind != p.KEYWORD_ONLY]
        if any(p.kind == p.VAR_POSITIONAL for p in parameters):
            positional += [f"*{place}" for place in range(len(positional), 2)]
        self._positional = tuple(positional)
        self._read = adapter.arguments(self._positional)
        self._defaults = {p.name: p.default for p in named if p.default is not p.empty}
        self._others = {p.name: self._defaults.get(p.name) for p in named}
        self._required = [p.name for p in named if p.default is p.empty]
        self.ignored = [name for name in adapter.ignored_arguments if name in self._others]
        # If a call has this many positional arguments and no other, those are the inputs.
        count = len(self._read)
        is_plain = self._read == self._positional[:count] and {*self._required} <= {*self._read}
        self._plain_count = count if is_plain else -1

    def inputs(self, args: Sequence[Any], named: Mapping[str, Any]) -> Sequence[Any] | None:
        """None for a call that the probe has not seen the like of."""
        if not named and len(args) == self._plain_count:
            return args
        if len(args) > len(self._positional):
            return None
        given = {**dict(zip(self._positional[: len(args)], args, strict=True)), **named}
        if len(given) != len(args) + len(named):
            return None
        for name, value in given.items():
            if (
                name not in self._read
                and name not in self.ignored
                and not self._is_usual(name, value)
            ):
                return None
        given = {**self._defaults, **given}
        for name in (*self._read, *self._required):
            if name not in given:
                return None
        return [given[name] for name in self._read]

    def _is_usual(self, name: str, value: Any) -> bool:
        if name not in self._others or not isinstance(value, SCALARS):
            return False
        return value == self._others[name]

    def call(self, module: Any, inputs: Sequence[Any], ignored: Any = None) -> Any:
        """Run the module's own code on an adapter's inputs."""
        given = dict.fromkeys(self._required) | dict(zip(self._read, inputs, strict=True))
        if ignored is not None:
            given |= dict.fromkeys(self.ignored, ignored)
        args = []
        for name in self._positional:
            if name not in given:
                break
            args.append(given.pop(name))
        return module(*args, **given)


def order_of(x: Tensor) -> Order:
    """Without `sorted`, which `torch.compile` cannot trace on symbolic strides."""
    if x.dim() != 3 or x.is_contiguous():
        return 0, 1, 2
    batch, rows, columns = x.stride()
    inner = (1, 2) if rows >= columns else (2, 1)
    if x.shape[0] == 1 or batch >= max(rows, columns):
        return 0, *inner
    return (inner[0], 0, inner[1]) if batch >= min(rows, columns) else (*inner, 0)


class Layouts:
    """The order of a module's results for each order of its input, so that `view` works."""

    def __init__(self) -> None:
        self._orders: dict[tuple[Order, str], list[Order]] = {}

    def learn(self, inputs: Sequence[Any], result: Any) -> None:
        results = result if isinstance(result, tuple) else [result]
        self._orders[_key(inputs)] = [order_of(y) if isinstance(y, Tensor) else () for y in results]

    def applied(self, inputs: Sequence[Any], result: Any) -> Any:
        orders = self._orders.get(_key(inputs))
        if orders is None:
            return result
        if not isinstance(result, tuple):
            return _in_order(result, orders[0])
        return tuple([_in_order(y, order) for y, order in zip(result, orders, strict=True)])


def _key(inputs: Sequence[Any]) -> tuple[Order, str]:
    return order_of(inputs[0]), inputs[-1] if isinstance(inputs[-1], str) else ""


def _in_order(y: Any, order: Order) -> Any:
    if y is None or order_of(y) == order or y.dim() != 3:
        return y
    return y.contiguous() if order == (0, 1, 2) else reordered(y, order)


def reordered(x: Tensor, order: Order) -> Tensor:
    return x.permute(order).contiguous().permute([order.index(axis) for axis in range(3)])
