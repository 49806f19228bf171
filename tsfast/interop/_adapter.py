"""What `accelerate` needs to know of one kind of upstream module."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn


class Mismatch(Exception):
    """A module looks like a known kind, and differs from it as the message says."""


class Adapter:
    """It holds no part of the module, so that copies and replicas of that can share it."""

    kind: ClassVar[str]
    # In float64 the probe can be strict, and no rounding flips a ReLU.
    probe_dtype: ClassVar[torch.dtype] = torch.float64

    @classmethod
    def recognises(cls, module: Any) -> bool:
        raise NotImplementedError

    @classmethod
    def candidates(cls, module: Any) -> Iterator["Adapter"]:
        """The readings of a recognised module, for the probe to pick from. May raise `Mismatch`."""
        raise NotImplementedError

    def probe_shapes(self, module: Any) -> list[tuple[int, ...]]:
        raise NotImplementedError

    def run(self, module: Any, *inputs: Tensor) -> Any:
        """The module's result, or None to leave this call to the module's own code."""
        raise NotImplementedError


def has(module: nn.Module, *children: str) -> bool:
    return all(module._modules.get(name) is not None for name in children)


def require(condition: object, difference: str) -> None:
    if not condition:
        raise Mismatch(difference)


def is_sequence_of(module: Any, kinds: Sequence[type]) -> bool:
    return type(module) is nn.Sequential and [type(layer) for layer in module] == list(kinds)


def require_plain_convolution(layer: nn.Conv1d) -> None:
    plain = (layer.stride, layer.dilation, layer.padding) == ((1,), (1,), (0,))
    require(plain and layer.bias is not None, f"{layer} has a stride, dilation, padding or no bias")
