"""The backward pass of a graph.

A kernel brings its own. A term `out += scale * a * b` gives `d a += scale * d out * b`, which is a
term again, and the view of `a` undoes any broadcast, slice or transposition by itself.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import compress

from tsfast._runtime.replay.graph import Buffer, Graph, Launch, Sum, Term, View, operands, results


class Backward:
    """The launches that give the gradients of the `wanted` inputs, from the `used` outputs.

    Attributes:
        incoming: A buffer for the contiguous gradient of each output that is used.
        grads: The buffer that receives each wanted input's gradient, laid out as that input is.
    """

    def __init__(self, graph: Graph, wanted: Collection[Buffer], used: Sequence[bool]) -> None:
        self.launches: list[Launch] = []
        outputs = list(compress(graph.outputs, used))
        self.incoming = [Buffer.of(output.shape) for output in outputs]
        self.grads: dict[Buffer, Buffer] = {}
        # The terms of each buffer's gradient. Their `out` is still a view of the buffer itself.
        self._shares: dict[Buffer, list[Term]] = defaultdict(list)
        self._active = set(wanted)
        for node in graph.nodes:
            if not self._active.isdisjoint(operands(node)):
                self._active.update(results(node))
        self.differentiable = [output.buffer in self._active for output in graph.outputs]
        for output, incoming in zip(outputs, self.incoming, strict=True):
            self._share(output, incoming.whole())
        for node in reversed(graph.nodes):
            self._undo_launch(node) if isinstance(node, Launch) else self._undo_sum(node)
        taken = set(self.incoming)
        for buffer in wanted:
            grad = self._in_place(buffer)
            if grad is None or grad.buffer in taken or not grad.is_whole():
                grad = self._added_up(buffer)
            if grad is not None:
                self.grads[buffer] = grad.buffer
                taken.add(grad.buffer)

    def _share(
        self, of: View | None, grad: View, factor: View | None = None, scale: float = 1
    ) -> None:
        if of is not None and of.buffer in self._active:
            self._shares[of.buffer].append(Term(of, grad, factor, scale))

    def _undo_launch(self, node: Launch) -> None:
        incoming = [self._permuted(buffer) or self._added_up(buffer) for buffer in results(node)]
        if not any(incoming):
            return
        grads = [
            Buffer.of(view.shape).whole() if view and view.buffer in self._active else None
            for view in node.tensors
        ]
        self.launches.append(node._replace(outputs=incoming, grads=grads))
        for view, grad in zip(node.tensors, grads, strict=True):
            if grad is not None:
                self._share(view, grad)

    def _undo_sum(self, node: Sum) -> None:
        grad = self._in_place(node.buffer) or self._added_up(node.buffer)
        if grad is not None:
            for out, a, b, scale in node.terms:
                self._share(a, out.within(grad), b, scale)
                self._share(b, out.within(grad), a, scale)

    def _sole_share(self, buffer: Buffer) -> tuple[View, View] | None:
        """A view of all the buffer, and its gradient, if nothing has to be added up."""
        if len(self._shares[buffer]) != 1:
            return None
        of, grad, factor, scale = self._shares[buffer][0]
        return (of, grad) if grad and factor is None and scale == 1 and of.is_whole() else None

    def _in_place(self, buffer: Buffer) -> View | None:
        """The gradient where it already lies, if that is in the buffer's own layout."""
        share = self._sole_share(buffer)
        if share is None or share[0].axes() != share[1].axes():
            return None
        return buffer.whole().within(share[1])

    def _permuted(self, buffer: Buffer) -> View | None:
        """The same, with any strides. Kernels take those."""
        share = self._sole_share(buffer)
        if share is None or len(buffer.shape) == 1:
            return self._in_place(buffer)
        of, grad = share
        strides = {own: other for own, (other, _) in zip(of.axes(), grad.axes(), strict=True)}
        if set(strides) != set(buffer.whole().axes()):
            return self._in_place(buffer)
        axes = zip(buffer.strides, buffer.shape, strict=True)
        return grad._replace(shape=buffer.shape, strides=tuple(strides.get(a, a[0]) for a in axes))

    def _added_up(self, buffer: Buffer) -> View | None:
        if not self._shares[buffer]:
            return None
        total = Buffer(buffer.shape, buffer.strides).whole()
        terms = [term._replace(out=term.out.within(total)) for term in self._shares[buffer]]
        terms.sort(key=lambda term: not term.out.is_whole())  # A whole one needs no zeros first.
        self.launches += Sum(total.buffer, terms).launches()
        return total
