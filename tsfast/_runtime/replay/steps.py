"""A model's forward pass, its loss and its backward pass as one program for each shard of a batch.

Note [A step is one call]
The models mostly treat samples alone. So each thread takes its own samples through the whole
program, into a flat gradient of its own. After one barrier the threads sum those, and apply Adam.
Very many samples go in several shards for each thread, which bounds the memory. Where samples meet,
or where summing the gradients would cost more than barriers do, there is one shard, and the threads
share out each kernel.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from tsfast import backends
from tsfast._runtime.kernels import CompiledKernel
from tsfast._runtime.replay.gradients import Backward
from tsfast._runtime.replay.graph import Buffer, Graph, Launch, Unrecordable, operands, results
from tsfast._runtime.replay.programs import Slot, forward_launches, program_of, room

# The functions that the kernel `loss` computes.
KERNEL_LOSSES: dict[Any, str] = {F.mse_loss: "mse", F.l1_loss: "l1"}

_SHARD_FLOATS = 2**22  # Of a shard's results.
_LEAST_WORK = 2**14  # Floats of results that repay a thread.


class Plan(NamedTuple):
    """`native` takes the input, the target, the noises, the model's tensors and the constants."""

    native: Any
    noises: list[tuple[int, ...]]  # Their shapes.
    places: list[int]  # Among the signature's tensors.
    constants: list[Tensor]
    seeds: int
    extents: dict[int, tuple[int, int]]  # By its place, each gradient's offset and size.
    floats: int


class _Shard:
    def __init__(self, graph: Graph, needs: Sequence[bool], loss: str, scale: float) -> None:
        self.graph, self.places = graph, {place: own for own, place in graph.inputs.items()}
        y = graph.outputs[0]
        if loss != "crps":  # One draw.
            y = y._replace(
                shape=(*y.shape[:1], 1, *y.shape[1:]), strides=(*y.strides[:1], 0, *y.strides[1:])
            )
        if graph.returns_list or len(y.shape) != 4 or 0 not in self.places:
            raise Unrecordable("its result is not one tensor of [batch, time, channels]")
        self.x, self.target = self.places.pop(0), Buffer.of((y.shape[0], *y.shape[2:]))
        derived = Backward(graph, [b for place, b in self.places.items() if needs[place]], [True])
        self.grads = {graph.inputs[buffer]: grad for buffer, grad in derived.grads.items()}
        self.value = Buffer.of((1,))
        tensors = y, self.target.whole()
        outputs = self.value.whole(), derived.incoming[0].whole()
        middle = Launch(CompiledKernel("loss"), tensors, (loss == "mse", scale), outputs)
        self.launches = [*forward_launches(graph, derived), middle, *derived.launches]
        self.batched = [self.x, self.target, *graph.noises]

    def floats(self) -> int:
        """Of what the forward pass leaves."""
        nodes = [node for node in self.graph.nodes if isinstance(node, Launch)]
        views = [view for node in nodes for view in (*node.outputs, node.saved) if view]
        return sum(view.buffer.size for view in views)

    def keeps_samples_apart(self) -> bool:
        """Whether what depends on them grows with their number, and kernels get them as rows."""
        samples, dependent = self.x.shape[0], {*self.batched}
        for node in self.graph.nodes:
            if not dependent.isdisjoint(operands(node)):
                dependent.update(results(node))
                first = node.tensors[0] if isinstance(node, Launch) else None
                if first and first.shape[0] % samples:
                    return False
        is_leading = all(buffer.shape[0] == samples for buffer in self.batched)
        return is_leading and not any(buffer.size % samples for buffer in dependent)

    def seed_rows(self) -> list[int] | None:
        """How many of its kernels' rows each seed has for a sample, if that is clear."""
        rows: dict[Buffer, set[float]] = {seed: set() for seed in self.graph.seeds}
        for launch in self.launches:
            for seed in rows.keys() & {*launch.buffers()}:
                first: Any = launch.tensors[0]
                rows[seed].add(first.shape[0] / self.x.shape[0])
        counts = [own.pop() if len(own) == 1 else 0.5 for own in rows.values()]
        return None if any(count % 1 for count in counts) else [*map(int, counts)]

    def layout(self) -> Any:
        """What all shards of a step must share."""
        shapes = [buffer.shape[1:] for buffer in self.batched]
        constants = [own.tolist() for own in self.graph.constants.values()]
        return shapes, [*self.places], [*self.grads], constants, self.seed_rows()

    def program(self, extents: dict[int, tuple[int, int]], floats: int) -> Any:
        given = *self.batched, *self.places.values(), *self.graph.constants
        seeds = {seed: 2 * i for i, seed in enumerate(self.graph.seeds)}
        grads = {grad: extents[place][0] for place, grad in self.grads.items()}
        rest = Slot(len(seeds), seeds), Slot(floats, grads), Slot.of(self.value)
        return program_of(self.launches, [*map(Slot.of, given), *rest])


def planned(
    record: Callable[[int], Graph],
    target: Sequence[int],
    needs: Sequence[bool],
    loss: str,
    threads: int,
) -> Plan:
    """`record` takes a number of samples. `needs` marks the signature's trained tensors.

    `loss` is "mse", "l1", or "crps" for a result with an axis of draws after the batch.
    """
    batch, shards = target[0], dict[int, _Shard]()

    def shard(samples: int) -> _Shard:
        if samples not in shards:
            shards[samples] = _Shard(record(samples), needs, loss, 1 / math.prod(target))
        return shards[samples]

    one = shard(1)
    if not one.grads:
        raise Unrecordable("no parameter of the optimizer's gets a gradient")
    count = _shard_count(batch, one.floats(), sum(g.size for g in one.grads.values()), threads)
    firsts = [batch * i // count for i in range(count + 1)]
    own = [shard(stop - start) for start, stop in pairwise(firsts)]
    by_samples = count == 1 or all(s.keeps_samples_apart() for s in (shard(2), *shards.values()))
    layouts = [s.layout() for s in shards.values()]
    if not by_samples or one.seed_rows() is None or layouts.count(layouts[0]) < len(layouts):
        firsts, own = [0], [shard(batch)]
    first = own[0]
    if first.target.shape[1:] != tuple(target[1:]) or first.target.shape[0] != first.x.shape[0]:
        raise Unrecordable("the target does not have the result's shape")
    *starts, floats = accumulate(map(room, first.grads.values()), initial=0)
    extents = {p: (at, g.size) for at, (p, g) in zip(starts, first.grads.items(), strict=True)}
    programs = {s: s.program(extents, floats) for s in dict.fromkeys(own)}
    is_sharded = len(own) > 1
    each = [buffer.size // first.x.shape[0] for buffer in first.batched]
    given = [
        (n * batch, n) if is_sharded else (b.size, 0)
        for n, b in zip(each, first.batched, strict=True)
    ]
    given += [(buffer.size, 0) for buffer in (*first.places.values(), *first.graph.constants)]
    extension: Any = backends.extension
    native = extension.Step(
        [(programs[s], start) for s, start in zip(own, firsts, strict=False)],
        given,
        first.seed_rows() or [0] * len(first.graph.seeds),
        [*extents.values()],
        CompiledKernel("adam").entry,
    )
    noises = [(batch, *b.shape[1:]) if is_sharded else b.shape for b in first.graph.noises]
    constants = [*first.graph.constants.values()]
    return Plan(native, noises, [*first.places], constants, len(first.graph.seeds), extents, floats)


def _shard_count(batch: int, floats: int, weights: int, threads: int) -> int:
    """For so many `floats` of results from each sample. A shard reads and writes all `weights`."""
    threads = min(threads, max(batch * floats // _LEAST_WORK, 1))
    if batch < threads or weights > max(batch * floats // threads, 2**19):
        return 1
    samples = max(max(_SHARD_FLOATS, 8 * weights) // floats, 1)
    return min(threads * -(-batch // (threads * samples)), batch)
