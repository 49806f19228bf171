"""What a recording holds: buffers, views of them, and the launches that write them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from tsfast._runtime.kernels import CompiledKernel
from tsfast._runtime.plan import contiguous_strides

Sizes = tuple[int, ...]

# Of all results together. Beyond this the kernels take nearly all the time, and malloc would map
# one block for them afresh in every step.
MOST_FLOATS = 7 * 2**20
_TERM_AXES = 4


class Unrecordable(Exception):
    """The method has to run as it is written, for the reason in the message."""


@dataclass(eq=False)
class Buffer:
    """The memory of a dense tensor."""

    shape: Sizes
    strides: Sizes

    @classmethod
    def of(cls, shape: Sequence[int]) -> "Buffer":
        return cls(tuple(shape), contiguous_strides(shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> "View":
        return View(self, 0, self.shape, self.strides)


class View(NamedTuple):
    buffer: Buffer
    offset: int
    shape: Sizes
    strides: Sizes

    def axes(self) -> list[tuple[int, int]]:
        """The stride and the size of those that are longer than 1."""
        return [(stride, n) for stride, n in zip(self.strides, self.shape, strict=True) if n > 1]

    def is_whole(self) -> bool:
        """Whether it has each element of its buffer once."""
        size = 1
        for stride, n in sorted(self.axes()):
            if stride != size:
                return False
            size *= n
        return size == self.buffer.size

    def within(self, other: "View") -> "View":
        """The same elements of `other`, which is laid out as this one's buffer is."""
        return View(other.buffer, other.offset + self.offset, self.shape, self.strides)


class Launch(NamedTuple):
    kernel: CompiledKernel
    tensors: Sequence[View | None]
    options: Sequence[float]
    outputs: Sequence[View | None]  # In a backward launch, the incoming gradients.
    saved: View | None = None
    grads: Sequence[View | None] | None = None  # Only a backward launch has them.

    def buffers(self) -> Iterator[Buffer]:
        return buffers_of((*self.tensors, *self.outputs, self.saved, *(self.grads or ())))


class Term(NamedTuple):
    """`out += scale * a * b`, on views of one shape. An absent factor is 1."""

    out: View
    a: View | None
    b: View | None = None
    scale: float = 1.0


class Sum(NamedTuple):
    """A buffer that is the sum of some terms, and zero where none reaches."""

    buffer: Buffer
    terms: Sequence[Term]

    def launches(self) -> list[Launch]:
        first, *rest = self.terms
        if not first.out.is_whole():
            first, rest = Term(self.buffer.whole(), None, scale=0.0), list(self.terms)
        return [*_launches(first, False), *(one for term in rest for one in _launches(term, True))]


class Graph(NamedTuple):
    inputs: dict[Buffer, int]  # Each one's place among the signature's tensors.
    copied: list[tuple[int, bool]]  # The places of the strided and bool ones, and which are bool.
    constants: dict[Buffer, Any]
    seeds: list[Buffer]
    nodes: list[Launch | Sum]
    outputs: list[View]
    returns_list: bool
    noises: list[Buffer]  # Standard normal, and drawn before the seeds.


def buffers_of(views: Iterable[View | None]) -> Iterator[Buffer]:
    return (view.buffer for view in views if view is not None)


def operands(node: Launch | Sum) -> Iterator[Buffer]:
    if isinstance(node, Launch):
        return buffers_of(node.tensors)
    return buffers_of(view for term in node.terms for view in (term.a, term.b))


def results(node: Launch | Sum) -> Iterable[Buffer]:
    return buffers_of(node.outputs) if isinstance(node, Launch) else [node.buffer]


def _launches(term: Term, adds: bool) -> Iterator[Launch]:
    """The kernel has four axes. The shortest of any others take a launch for each index."""
    views = [view for view in term[:3] if isinstance(view, View)]
    axes = _in_loop_order(views)
    peeled = sorted(axes[:-1])[: len(axes) - _TERM_AXES]
    sizes, *strides = zip(*(a for a in axes if not any(a is b for b in peeled)), strict=True)
    steps = [[[i * stride for stride in axis[1:]] for i in range(axis[0])] for axis in peeled]
    for starts in itertools.product(*steps):
        offsets = map(sum, zip([view.offset for view in views], *starts, strict=True))
        arranged = (
            View(v.buffer, at, sizes, own)
            for v, at, own in zip(views, offsets, strides, strict=True)
        )
        out, a, b = (None if view is None else next(arranged) for view in term[:3])
        yield Launch(CompiledKernel("add_product"), (a, b), (term.scale, adds), (out,))


def _in_loop_order(views: list[View]) -> list[Any]:
    """Four axes or more, each as its size and its stride in every view, the result first."""
    axes = zip(views[0].shape, *(view.strides for view in views), strict=True)
    merged: list[Any] = []
    # From the inside out: along the result's memory, then what is summed, then the rest.
    for size, *strides in sorted(axes, key=lambda axis: (axis[1] or 1.5, axis[2:])):
        if merged and strides == [merged[-1][0] * inner for inner in merged[-1][1:]]:
            merged[-1][0] *= size
        elif size > 1:
            merged.append([size, *strides])
    unit = [1] * (1 + len(views))
    if not merged or merged[0][1] > 1:
        merged.insert(0, unit)
    if len(views) > 1 and merged[0][2] > 1:  # A transposition needs both of its axes together.
        merged[1:] = sorted(merged[1:], key=lambda axis: axis[2] != 1)
    return [unit] * (_TERM_AXES - len(merged)) + merged[::-1]
