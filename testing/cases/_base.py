"""What a module of cases fills in."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from hypothesis import strategies as st

import tsfast

OPS = {}


@dataclass
class Call:
    """`function(module, *tensors)` calls the op of `tsfast.ops` or of `tsfast.reference`."""

    function: Callable
    tensors: list
    activations: int = 1  # The leading tensors, which have a batch axis.
    # Gradients that are not derivatives of the output, by the index of their tensor.
    straight_through: set = field(default_factory=set)
    # Makes the reference draw the kernels' dropout mask, and not PyTorch's.
    seed: dict = field(default_factory=dict)

    def __call__(self, *tensors, module=tsfast.ops):
        result = self.function(module, *tensors, **self.seed)
        return result if isinstance(result, tuple) else (result,)


@dataclass
class Case:
    """A shape to time, its other baselines, and the work that it cannot avoid."""

    op: str
    label: str
    build: Callable[[], Call]
    # Forward and backward together: multiply-adds count two, and floats are read or written.
    flops: float = 0
    floats_moved: int = 0
    frozen: tuple[int, ...] = ()  # Tensors that get no gradient.
    # From the call's tensors to a function of no arguments, and the tensors to differentiate it by.
    baselines: dict[str, Callable] = field(default_factory=dict)


@dataclass
class Op:
    """Creating one adds it to `OPS`, under the name of `build`, which is the op's own.

    `small`, `large`, `strategy` and `tiny` hold the arguments of `build` after the batch. The first
    small one serves the tests that need one example.
    """

    build: Callable
    small: list  # For every backend, Triton's interpreter included.
    large: list  # (batch, arguments), for compiled code.
    strategy: st.SearchStrategy
    tiny: dict | None = None  # Replaces the first example in the interpreter, if that is slow.
    timed: list[Case] = field(default_factory=list)
    # From a batch, a length and a number of channels to a call whose work is linear in each.
    scaled: Callable | None = None
    # From the same three to a call, by a label. They search for shapes where the op is too slow.
    swept: dict[str, Callable] = field(default_factory=dict)

    def __post_init__(self):
        OPS[self.build.__name__] = self


def affine(outputs, *inputs):
    """A weight that keeps the scale of its input, and a bias."""
    return [torch.randn(outputs, *inputs) / math.prod(inputs) ** 0.5, torch.randn(outputs) / 2]


def upto(most, least=1):
    return st.integers(least, most)


def drawn(**strategies):
    return st.fixed_dictionaries(strategies)


def on(tensor, x):
    """It is copied to a GPU once, since a graph cannot capture the copy."""
    if not (torch.is_tensor(tensor) and torch.is_tensor(x)):
        return tensor
    if not x.is_cuda or torch.compiler.is_compiling():
        return tensor.to(x.device)
    copies = vars(tensor).setdefault("copies", {})
    if x.device not in copies:
        copies[x.device] = tensor.to(x.device)
    return copies[x.device]
