"""Gives a graph's buffers their memory, and runs both passes under one autograd node."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, compress, starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor, get_num_threads, is_grad_enabled

from tsfast import backends
from tsfast._runtime.plan import refuse_second_derivatives
from tsfast._runtime.replay.gradients import Backward
from tsfast._runtime.replay.graph import MOST_FLOATS, Buffer, Graph, Launch, View
from tsfast._runtime.seed import SEEDS
from tsfast._runtime.torch_private import any_requires_grad, autograd_apply, empty_on_cpu

Places = dict[Buffer, tuple[int, int]]  # A slot, and the floats before the buffer in it.

_ALIGNMENT = 16
_BYTES_PER_LAUNCH = 3000  # With its views, as measured.


class Slot(NamedTuple):
    """One tensor that a program is given."""

    size: int
    offsets: dict[Buffer, int]  # In floats.

    @classmethod
    def of(cls, buffer: Buffer) -> "Slot":
        return cls(buffer.size, {buffer: 0})


class Replay:
    """One signature's graph, and its programs for each choice of gradients. It holds no weight."""

    def __init__(self, name: str, graph: Graph) -> None:
        self.name, self.graph, self._places = name, graph, list(graph.inputs.values())
        self.nbytes = sum(4 * buffer.size for buffer in graph.constants)
        self._passes: dict[tuple[bool, ...], Passes] = {}
        self._inference = self.passes((False,) * len(self._places))
        # Having freed a block of this size, glibc keeps a step's memory for the next step. It would
        # otherwise hand it back each time, and page faults would take a tenth of a small step.
        empty_on_cpu((MOST_FLOATS,), (1,), torch.float32)

    def passes(self, needs: tuple[bool, ...]) -> "Passes":
        if needs not in self._passes:
            self._passes[needs] = Passes(self.graph, needs)
            self.nbytes += _BYTES_PER_LAUNCH * self._passes[needs].launches
        return self._passes[needs]

    def __call__(self, tensors: list[Tensor]) -> Tensor | list[Tensor]:
        for place, is_mask in self.graph.copied:
            tensors[place] = (tensors[place].float() if is_mask else tensors[place]).contiguous()
        inputs = [*map(tensors.__getitem__, self._places)]
        outputs: Sequence[Tensor]
        if is_grad_enabled() and any_requires_grad(*inputs):
            outputs = _apply(self, *inputs)
        else:
            outputs = self._inference.forward(inputs)
        return list(outputs) if self.graph.returns_list else outputs[0]


class Passes:
    """Forward's slots are the inputs, constants, seeds, kept buffers as one tensor, and outputs.

    Backward's are those of the first four that it reads, the incoming gradients and the inputs'.
    """

    def __init__(self, graph: Graph, needs: tuple[bool, ...]) -> None:
        self._graph, self._wanted = graph, list(compress(graph.inputs, needs))
        used = (True,) * len(graph.outputs)
        derived = Backward(graph, self._wanted, used)
        undone = {buffer for launch in derived.launches for buffer in launch.buffers()}
        launches = forward_launches(graph, derived)
        made = dict.fromkeys(buffer for launch in launches for buffer in launch.buffers())
        given = {*graph.inputs, *graph.constants, *graph.seeds}
        kept = [buffer for buffer in made if buffer in undone and buffer not in given]
        *starts, self._kept = accumulate(map(room, kept), initial=0)
        self._seeds = len(graph.seeds)
        slots = list(map(Slot.of, (*graph.inputs, *graph.constants)))
        if graph.seeds:
            slots.append(Slot(self._seeds, {seed: 2 * i for i, seed in enumerate(graph.seeds)}))
        if kept:
            slots.append(Slot(self._kept, dict(zip(kept, starts, strict=True))))
        self._outputs = [(view.shape, view.strides, torch.float32) for view in graph.outputs]
        self._forward = program_of(launches, slots + [Slot.of(y.buffer) for y in graph.outputs])

        self.saved = [i for i, slot in enumerate(slots) if not undone.isdisjoint(slot.offsets)]
        self.constant = [i for i, varies in enumerate(derived.differentiable) if not varies]
        self._saved_slots = [slots[i] for i in self.saved]
        self._backward = {used: self._program_of(derived)}
        self.launches = len(launches) + len(derived.launches)

    def _program_of(self, derived: Backward) -> tuple[Any, list[Any]]:
        """And the layout of each input's gradient, or None if the loss does not reach it."""
        grads = [derived.grads.get(buffer) for buffer in self._graph.inputs]
        layouts = [
            None if grad is None else (buffer.shape, buffer.strides, torch.float32)
            for buffer, grad in zip(self._graph.inputs, grads, strict=True)
        ]
        fresh = [Slot.of(buffer) for buffer in (*derived.incoming, *grads) if buffer is not None]
        return program_of(derived.launches, self._saved_slots + fresh), layouts

    def forward(self, slots: list[Tensor]) -> list[Tensor]:
        """From the inputs to the outputs. It appends the slots that lie between them."""
        slots += self._graph.constants.values()
        if self._seeds:
            slots.append(torch.randint(SEEDS, (self._seeds,)))
        if self._kept:
            slots.append(empty_on_cpu((self._kept,), (1,), torch.float32))
        outputs = list(starmap(empty_on_cpu, self._outputs))
        self._forward.run(slots + outputs, get_num_threads())
        return outputs

    def backward(self, saved: Sequence[Tensor], incoming: Sequence[Any]) -> list[Tensor | None]:
        used = tuple([grad is not None for grad in incoming])
        if used not in self._backward:
            self._backward[used] = self._program_of(Backward(self._graph, self._wanted, used))
        program, layouts = self._backward[used]
        given = [grad.resolve_neg().contiguous() for grad in compress(incoming, used)]
        grads = [None if layout is None else empty_on_cpu(*layout) for layout in layouts]
        wanted = [grad for grad in grads if grad is not None]
        program.run([*map(Tensor.contiguous, saved), *given, *wanted], get_num_threads())
        return grads


def forward_launches(graph: Graph, derived: Backward) -> list[Launch]:
    """A kernel saves nothing unless it is undone."""
    undone, launches = {buffer for own in derived.launches for buffer in own.buffers()}, []
    for node in graph.nodes:
        if not isinstance(node, Launch):
            launches += node.launches()
        else:
            is_undone = node.saved is not None and node.saved.buffer in undone
            launches.append(node if is_undone else node._replace(saved=None))
    return launches


def room(buffer: Buffer) -> int:
    return -(-buffer.size // _ALIGNMENT) * _ALIGNMENT


def program_of(launches: list[Launch], slots: list[Slot]) -> Any:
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
                if not free[room(buffer)]:
                    free[room(buffer)].append(floats)
                    floats += room(buffer)
                places[buffer] = slot, free[room(buffer)].pop()
        for buffer in used:
            if last_use[buffer] == at and places[buffer][0] == slot:
                free[room(buffer)].append(places[buffer][1])
    return floats


def _forward(ctx: Any, replay: Replay, *inputs: Tensor) -> tuple[Tensor, ...]:
    passes = replay.passes(ctx.needs_input_grad[1:])
    outputs = passes.forward(slots := list(inputs))
    ctx.about = replay.name, passes
    ctx.save_for_backward(*[slots[place].detach() for place in passes.saved])  # See `aliases`.
    ctx.set_materialize_grads(False)
    if passes.constant:
        ctx.mark_non_differentiable(*(outputs[place] for place in passes.constant))
    return tuple(outputs)


def _backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
    name, passes = ctx.about
    if is_grad_enabled():
        refuse_second_derivatives(name.partition(".")[0])
    return None, *passes.backward(ctx.saved_tensors, incoming)


_apply = autograd_apply("Replay", _forward, _backward)
