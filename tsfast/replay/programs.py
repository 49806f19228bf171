"""Gives a graph's buffers their memory, and runs both passes under one autograd node."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor, get_num_threads, is_grad_enabled
from torch._C import _any_requires_grad

from tsfast import backends
from tsfast.ops._plan import autograd_apply, empty_on_cpu, refuse_second_derivatives
from tsfast.ops._seed import SEEDS
from tsfast.replay.gradients import Backward
from tsfast.replay.graph import MOST_FLOATS, Buffer, Graph, Launch, View

Places = dict[Buffer, tuple[int, int]]  # A slot, and the floats before the buffer in it.

_ALIGNMENT = 16


class _Slot(NamedTuple):
    """One tensor that a program is given."""

    size: int
    offsets: dict[Buffer, int]  # In floats.

    @classmethod
    def of(cls, buffer: Buffer) -> "_Slot":
        return cls(buffer.size, {buffer: 0})


class Replay:
    """One signature's graph, and its programs for each choice of gradients. It holds no tensor."""

    def __init__(self, name: str, graph: Graph, tensors: Sequence[Tensor]) -> None:
        self.name, self.graph = name, graph
        self._places = list(graph.inputs.values())
        self._strided = [place for place in self._places if not tensors[place].is_contiguous()]
        self._passes: dict[tuple[bool, ...], Passes] = {}
        self._inference = self.passes((False,) * len(self._places))
        # Having freed a block of this size, glibc keeps a step's memory for the next step. It would
        # otherwise hand it back each time, and page faults would take a tenth of a small step.
        empty_on_cpu((MOST_FLOATS,), (1,), torch.float32)

    def passes(self, needs: tuple[bool, ...]) -> "Passes":
        if needs not in self._passes:
            self._passes[needs] = Passes(self.graph, needs)
        return self._passes[needs]

    def __call__(self, tensors: list[Tensor]) -> Tensor | list[Tensor]:
        for place in self._strided:
            tensors[place] = tensors[place].contiguous()
        inputs = [tensors[place] for place in self._places]
        outputs: Sequence[Tensor]
        if is_grad_enabled() and _any_requires_grad(*inputs):
            outputs = _apply(self, *inputs)
        else:
            outputs, _ = self._inference.forward(inputs)
        return list(outputs) if self.graph.returns_list else outputs[0]


class Passes:
    """Forward's slots are the inputs, the seeds, the kept buffers as one tensor, and the outputs.

    Backward's are those of the first three that it reads, the incoming gradients and the inputs'.
    """

    def __init__(self, graph: Graph, needs: tuple[bool, ...]) -> None:
        wanted = [buffer for buffer, needed in zip(graph.inputs, needs, strict=True) if needed]
        derived = Backward(graph, wanted)
        undone = {buffer for launch in derived.launches for buffer in launch.buffers()}
        launches = []
        for node in graph.nodes:
            if not isinstance(node, Launch):
                launches += node.launches()
            else:
                is_undone = node.saved is not None and node.saved.buffer in undone
                launches.append(node if is_undone else node._replace(saved=None))

        made = dict.fromkeys(buffer for launch in launches for buffer in launch.buffers())
        kept = [b for b in made if b in undone and b not in graph.inputs and b not in graph.seeds]
        *starts, self._kept = accumulate(map(_room, kept), initial=0)
        self._seeds = len(graph.seeds)
        slots = list(map(_Slot.of, graph.inputs))
        if graph.seeds:
            slots.append(_Slot(self._seeds, {seed: 2 * i for i, seed in enumerate(graph.seeds)}))
        if kept:
            slots.append(_Slot(self._kept, dict(zip(kept, starts, strict=True))))
        self._outputs = [(view.shape, view.strides, torch.float32) for view in graph.outputs]
        self._forward = _program(launches, slots + [_Slot.of(y.buffer) for y in graph.outputs])

        self._saved = [i for i, slot in enumerate(slots) if not undone.isdisjoint(slot.offsets)]
        self.constant = [i for i, varies in enumerate(derived.differentiable) if not varies]
        grads = [derived.grads.get(buffer) for buffer in graph.inputs]
        self._grads = [
            None if grad is None else (buffer.shape, buffer.strides, torch.float32)
            for buffer, grad in zip(graph.inputs, grads, strict=True)
        ]
        fresh = [_Slot.of(buffer) for buffer in (*derived.incoming, *grads) if buffer is not None]
        self._backward = _program(derived.launches, [slots[i] for i in self._saved] + fresh)

    def forward(self, slots: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """From the inputs to the outputs, and the tensors that `backward` needs."""
        if self._seeds:
            slots.append(torch.randint(SEEDS, (self._seeds,)))
        if self._kept:
            slots.append(empty_on_cpu((self._kept,), (1,), torch.float32))
        outputs = list(starmap(empty_on_cpu, self._outputs))
        self._forward.run(slots + outputs, get_num_threads())
        return outputs, [slots[place] for place in self._saved]

    def backward(self, saved: Sequence[Tensor], incoming: Sequence[Tensor]) -> list[Tensor | None]:
        slots = [*map(Tensor.contiguous, saved), *(g.resolve_neg().contiguous() for g in incoming)]
        grads = [None if layout is None else empty_on_cpu(*layout) for layout in self._grads]
        self._backward.run(slots + [grad for grad in grads if grad is not None], get_num_threads())
        return grads


def _room(buffer: Buffer) -> int:
    return -(-buffer.size // _ALIGNMENT) * _ALIGNMENT


def _program(launches: list[Launch], slots: list[_Slot]) -> Any:
    """Buffers that are in no slot go to scratch memory."""
    places = {b: (i, offset) for i, slot in enumerate(slots) for b, offset in slot.offsets.items()}
    sizes = [*(slot.size for slot in slots), _add_scratch(launches, places, len(slots))]

    def located(views: Sequence[View | None]) -> list[Any]:
        return [
            view and (places[view.buffer][0], places[view.buffer][1] + view.offset, *view[2:])
            for view in views
        ]

    steps = [
        (
            *(kernel.entry, located(tensors), options, located(outputs), *located([saved])),
            None if grads is None else located(grads),
        )
        for kernel, tensors, options, outputs, saved, grads in launches
    ]
    assert backends.extension is not None
    return backends.extension.Program(steps, sizes)


def _add_scratch(launches: list[Launch], places: Places, slot: int) -> int:
    """A buffer takes the room of the last one of its size that is done, which is still in cache."""
    last_use = {buffer: at for at, launch in enumerate(launches) for buffer in launch.buffers()}
    free: dict[int, list[int]] = defaultdict(list)
    floats = 0
    for at, launch in enumerate(launches):
        used = dict.fromkeys(launch.buffers())
        for buffer in used:
            if buffer not in places:
                if not free[_room(buffer)]:
                    free[_room(buffer)].append(floats)
                    floats += _room(buffer)
                places[buffer] = slot, free[_room(buffer)].pop()
        for buffer in used:
            if last_use[buffer] == at and places[buffer][0] == slot:
                free[_room(buffer)].append(places[buffer][1])
    return floats


def _forward(ctx: Any, replay: Replay, *inputs: Tensor) -> tuple[Tensor, ...]:
    passes = replay.passes(ctx.needs_input_grad[1:])
    outputs, saved = passes.forward(list(inputs))
    ctx.about, ctx.to_save = (replay.name, passes), tuple(saved)
    if passes.constant:
        ctx.mark_non_differentiable(*(outputs[place] for place in passes.constant))
    return tuple(outputs)


def _backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
    name, passes = ctx.about
    if is_grad_enabled():
        refuse_second_derivatives(name.partition(".")[0])
    return None, *passes.backward(ctx.saved_tensors, incoming)


_apply = autograd_apply("Replay", _forward, _backward)
