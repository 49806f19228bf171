"""Notes down what a method would launch, as a graph."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from tsfast import backends
from tsfast.ops._fused import OPS
from tsfast.ops._kernels import CompiledKernel
from tsfast.reference._tracing import recording
from tsfast.replay.graph import (
    MOST_FLOATS,
    Buffer,
    Graph,
    Launch,
    Sum,
    Term,
    Unrecordable,
    View,
    operands,
)
from tsfast.replay.modules import is_all_ours

aten = torch.ops.aten


def record(
    method: Callable[..., Any],
    module: nn.Module,
    inputs: Sequence[Any],
    named: Mapping[str, Any],
    tensors: Sequence[Any],
) -> Graph | None:
    """`tensors` are the signature's: the inputs, the named ones, and then the module's."""
    given = [*inputs, *named.values()]
    if not (
        backends.requested() in ("auto", "cpu")
        and all(value is None or isinstance(value, Tensor) for value in given)
        and all(tensor is None or (tensor.is_cpu and tensor.numel()) for tensor in tensors)
        and is_all_ours(module)
    ):
        return None
    with torch.inference_mode(False), torch.no_grad(), recording():
        given = [x if x is None else torch.empty(x.shape, dtype=x.dtype) for x in given]
        recorder = _Recorder([*given, *tensors[len(given) :]])
        try:
            with recorder:
                keywords = dict(zip(named, given[len(inputs) :], strict=True))
                return recorder.graph(method(module, *given[: len(inputs)], **keywords))
        except Unrecordable:
            return None


class _Recorder(TorchDispatchMode):
    """Fused ops are not run, so no tensor holds values. PyTorch's are, for the layout."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports the compiler, which takes seconds.

    def __init__(self, tensors: Sequence[Any]) -> None:
        super().__init__()
        self._seen: dict[int, tuple[Tensor, View]] = {}  # Holding a tensor keeps its id its own.
        self._seeds: list[Buffer] = []
        self._nodes: list[Launch | Sum] = []
        self._floats = 0
        self._inputs = {
            self._note(tensor).buffer: place
            for place, tensor in enumerate(tensors)
            if tensor is not None and tensor.is_contiguous()
        }

    def graph(self, result: Tensor | list[Tensor]) -> Graph:
        outputs = [self._view(y) for y in (result if isinstance(result, list) else [result])]
        read = {buffer for node in self._nodes for buffer in operands(node)}
        own = {view.buffer for view in outputs if view.is_whole()} - read - set(self._inputs)
        if len(own) < len(outputs):  # The caller may edit an output, so nothing else may need it.
            raise Unrecordable
        inputs = {buffer: place for buffer, place in self._inputs.items() if buffer in read}
        return Graph(inputs, self._seeds, self._nodes, outputs, isinstance(result, list))

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if operator.namespace == "tsfast":
            return self._fused(operator.__name__.partition("_forward")[0], args)
        if operator is aten.randint.default:  # Only `seed_tensor` draws integers.
            seed = torch.empty(1, dtype=torch.int64)
            self._seeds.append(self._note(seed).buffer)
            return seed
        is_view = operator.is_view or operator is aten._unsafe_view.default
        stops_gradient = operator is aten.detach.default and args[0].is_floating_point()
        if stops_gradient or not (is_view or operator in _RULES):
            raise Unrecordable
        result = operator(*args, **kwargs)
        if not is_view:
            _RULES[operator](self, result, *args, **kwargs)
            return result
        base, start = self._view(args[0]), args[0].storage_offset()
        for part in result if isinstance(result, list | tuple) else [result]:
            offset = base.offset + part.storage_offset() - start
            self._seen[id(part)] = part, View(base.buffer, offset, tuple(part.shape), part.stride())
        return result

    def _note(self, tensor: Tensor) -> View:
        view = Buffer(tuple(tensor.shape), tensor.stride()).whole()
        self._seen[id(tensor)] = tensor, view
        return view

    def _spend(self, floats: int) -> None:
        self._floats += floats
        if self._floats > MOST_FLOATS:
            raise Unrecordable

    def _fresh(self, tensor: Tensor) -> View:
        self._spend(tensor.numel())
        if tensor.dtype != torch.float32 or not tensor.numel():
            raise Unrecordable
        return self._note(tensor)

    def _view(self, tensor: Tensor) -> View:
        if id(tensor) not in self._seen:
            raise Unrecordable
        return self._seen[id(tensor)][1]

    def _launch(self, name: str, tensors: Sequence[Any], options: Any, ys: Sequence[Any]) -> None:
        kernel, saved = CompiledKernel(name), None
        outputs = [self._fresh(y) for y in ys]
        for shape, _ in kernel.saved_buffers((tensors, options)):
            self._spend(shape[0])
            saved = Buffer.of(shape).whole()
        views = [None if tensor is None else self._view(tensor) for tensor in tensors]
        self._nodes.append(Launch(kernel, views, options, outputs, saved))

    def _fused(self, name: str, args: Sequence[Any]) -> list[Tensor]:
        op, (*tensors, options, backend, _) = OPS[name], args
        tensors = list(tensors[0]) if isinstance(tensors[0], list | tuple) else tensors
        if not isinstance(op.kernel(backend), CompiledKernel):
            raise Unrecordable
        buffers = op.output_buffers(op.named(tensors, options))
        outputs = [torch.empty(shape, dtype=dtype) for shape, dtype in buffers]
        self._launch(op.declared_in, tensors, options, outputs)
        return outputs

    def _spread(self, tensor: Tensor, shape: Sequence[int]) -> View:
        """Broadcast."""
        if tensor.dtype != torch.float32:
            raise Unrecordable
        strides = tensor.expand(shape).stride()
        return self._view(tensor)._replace(shape=tuple(shape), strides=strides)

    def _term(self, out: View, scale: float, *factors: Tensor | float) -> Term:
        views = [self._spread(x, out.shape) for x in factors if isinstance(x, Tensor)]
        for number in factors:
            scale *= 1 if isinstance(number, Tensor) else number
        a, b = [*views, None, None][:2]
        return Term(out, a, b, float(scale))

    def _sum(self, result: Tensor, *products: tuple[Any, ...]) -> None:
        """Each product is a scale and its factors."""
        out = self._fresh(result)
        self._nodes.append(Sum(out.buffer, [self._term(out, *product) for product in products]))

    def _place(self, result: Tensor, parts: Sequence[tuple[Tensor, Sequence[int]]]) -> None:
        """Each part has the index of its first element. The rest of the result is zero."""
        out, terms = self._fresh(result), []
        for part, corner in parts:
            offset = sum(index * stride for index, stride in zip(corner, out.strides, strict=True))
            terms.append(self._term(out._replace(offset=offset, shape=tuple(part.shape)), 1, part))
        self._nodes.append(Sum(out.buffer, terms))

    def _pointwise(self, result: Tensor, x: Tensor, function: int) -> None:
        if not x.is_contiguous() or x.dim() != 1:
            raise Unrecordable
        self._launch("pointwise", [x], [function], [result])

    def clone(self, result: Tensor, x: Tensor, **_: Any) -> None:
        self._sum(result, (1, x))

    def add(self, result: Tensor, x: Tensor, y: Tensor | float, alpha: float = 1) -> None:
        self._sum(result, (1, x), (alpha, y))

    def sub(self, result: Tensor, x: Tensor, y: Tensor | float, alpha: float = 1) -> None:
        self._sum(result, (1, x), (-alpha, y))

    def mul(self, result: Tensor, x: Tensor, y: Tensor | float) -> None:
        self._sum(result, (1, x, y))

    def div(self, result: Tensor, x: Tensor, y: Tensor) -> None:
        if not isinstance(y, Tensor):
            raise Unrecordable
        inverse = torch.empty_like(y)
        self._pointwise(inverse, y, 0)
        self._sum(result, (1, x, inverse))

    def addcmul(self, result: Tensor, x: Tensor, a: Tensor, b: Tensor, value: float = 1) -> None:
        self._sum(result, (value, a, b), (1, x))

    def softplus(self, result: Tensor, x: Tensor, *options: float) -> None:
        if options not in ((), (1,), (1, 20)):
            raise Unrecordable
        self._pointwise(result, x, 1)

    def baddbmm(self, result: Tensor, x: Tensor, a: Tensor, b: Tensor, **scales: float) -> None:
        """For sums of a few outer products. Deeper ones are left to PyTorch."""
        if scales or a.shape[2] > 4:
            raise Unrecordable
        out = self._fresh(result)
        shape = (*out.shape, a.shape[2])
        columns = self._view(a)._replace(shape=shape, strides=(*a.stride()[:2], 0, a.stride(2)))
        rows = self._view(b)._replace(shape=shape, strides=(b.stride(0), 0, *b.mT.stride()[1:]))
        product = Term(out._replace(shape=shape, strides=(*out.strides, 0)), columns, rows)
        self._nodes.append(Sum(out.buffer, [self._term(out, 1, x), product]))

    def cat(self, result: Tensor, parts: Sequence[Tensor], dim: int = 0) -> None:
        corner, placed = [0] * result.dim(), []
        for part in parts:
            placed.append((part, corner.copy()))
            corner[dim] += part.shape[dim]
        self._place(result, placed)

    def constant_pad_nd(self, result: Tensor, x: Tensor, pad: list[int], value: float = 0) -> None:
        if value != 0 or min(pad) < 0:
            raise Unrecordable
        self._place(result, [(x, [0] * (x.dim() - len(pad) // 2) + pad[-2::-2])])

    def native_layer_norm(
        self, results: Any, x: Tensor, shape: Any, weight: Any, bias: Any, eps: float
    ) -> None:
        if x.dim() != 3 or len(shape) != 1 or weight is None or x.dtype != weight.dtype:
            raise Unrecordable
        self._launch("layer_norm", [x, weight, bias], [eps], results[:1])


_RULES: dict[Any, Callable[..., None]] = {
    getattr(getattr(aten, name), overload): getattr(_Recorder, name)
    for overload, names in {
        "Tensor": "add sub mul div",
        "default": "clone addcmul softplus baddbmm cat constant_pad_nd native_layer_norm",
    }.items()
    for name in names.split()
}
