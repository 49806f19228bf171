"""What `accelerate` needs to know of one kind of upstream module."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from tsfast._runtime.torch_private import children


class Mismatch(Exception):
    """A module looks like a known kind, and differs from it as the message says."""


class Adapter:
    """It holds no part of the module, so that copies and replicas of that can share it.

    It may hold the module's settings, since a module whose settings change runs its own code.
    """

    kind: ClassVar[str]
    usual_names: ClassVar[str]  # A pattern for the class's name, to list near misses by.
    needs: ClassVar[tuple[str, ...]] = ()  # The attributes by which the kind is known.
    # If the module is not swapped, its parts may still be.
    has_parts: ClassVar[bool] = False

    series: ClassVar[int] = 1  # How many of the inputs, from the first on, are float tensors.
    saves_series: ClassVar[bool] = True  # For its backward pass, so that it must be given copies.
    ignored_arguments: ClassVar[tuple[str, ...]] = ()
    state: ClassVar[tuple[str, ...]] = ()  # The attributes that a call sets.
    tied_dropouts: ClassVar[tuple[str, ...]] = ()  # Of different parents, but with one rate.
    # The ATen operators with a kink or a jump that it accounts for. See Note [Smooth operators].
    rough_operators: ClassVar[tuple[str, ...]] = ()
    # In float64 the probe can be strict, and no rounding flips a ReLU.
    probe_dtype: ClassVar[torch.dtype] = torch.float64

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        """Nothing, if the module is of this kind."""
        return [name for name in cls.needs if not hasattr(module, name)]

    @classmethod
    def resembles(cls, module: Any) -> bool:
        has_most = 2 * len(cls.lacks(module)) < len(cls.needs)
        return has_most or re.search(cls.usual_names, type(module).__name__) is not None

    @classmethod
    def candidates(cls, module: Any) -> Iterator["Adapter"]:
        """The readings of a recognised module, for the probe to pick from. May raise `Mismatch`."""
        raise NotImplementedError

    @property
    def rank(self) -> int:
        """Of the series."""
        return 3

    def arguments(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Those of `forward`'s parameters that are the inputs of `run`."""
        return names[: self.series]

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        """At least `steps` long, if the module takes any length. Zero asks for a very short one."""
        raise NotImplementedError

    def exercise(self, module: Any, call: Callable[..., Any], *tensors: Tensor) -> Any:
        """Use the module, through `call`, on tensors of the probe's shapes."""
        return call(*tensors)

    def gains(self, module: Any, *inputs: Any) -> bool:
        """Whether `run` beats the module's own code on these inputs."""
        return True

    def run(self, module: Any, *inputs: Any) -> Any:
        """The module's result in any layout, or None to leave this call to its own code."""
        raise NotImplementedError


def has(module: nn.Module, *names: str) -> bool:
    return all(children(module).get(name) is not None for name in names)


def parts_of(module: nn.Module) -> list[tuple[str, nn.Module]]:
    """The children, and the modules in plain lists, of which PyTorch knows nothing."""
    parts = [(name, child) for name, child in children(module).items() if child is not None]
    for name, value in vars(module).items():
        if isinstance(value, list | tuple):
            parts += [(f"{name}.{i}", m) for i, m in enumerate(value) if isinstance(m, nn.Module)]
    return parts


def all_parts(module: nn.Module) -> dict[nn.Module, str]:
    """The module and all that lies within it, each with its path."""
    paths, waiting = {module: ""}, [module]
    for parent in waiting:
        for name, part in parts_of(parent):
            if part not in paths:
                paths[part] = joined(paths[parent], name)
                waiting.append(part)
    return paths


def joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def is_float32(x: Tensor) -> bool:
    """Under autocast a module's own code has faster products, and other dtypes in its results."""
    return x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu" if x.is_cpu else "cuda")


def require(condition: object, difference: str) -> None:
    if not condition:
        raise Mismatch(difference)


def is_sequence_of(module: Any, kinds: Sequence[type]) -> bool:
    return type(module) is nn.Sequential and [type(layer) for layer in module] == list(kinds)


def require_plain_convolution(layer: nn.Conv1d) -> None:
    plain = (layer.stride, layer.dilation, layer.padding) == ((1,), (1,), (0,))
    require(plain and layer.bias is not None, f"{layer} has a stride, dilation, padding or no bias")


def dropout_rate(layer: Any) -> float:
    return layer.p if layer.training else 0.0
