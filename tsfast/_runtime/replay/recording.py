"""Notes down what a method would launch, as a graph."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast._runtime.fused import OPS
from tsfast._runtime.kernels import CompiledKernel
from tsfast._runtime.replay.graph import (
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
from tsfast._runtime.torch_private import DispatchMode, is_view, tree_leaves
from tsfast._runtime.tracing import recording

aten = torch.ops.aten


def record(
    method: Any, module: nn.Module, arguments: Any, tensors: Any, draws: bool = False
) -> Graph:
    """`tensors` are the signature's: the inputs, the named ones, and then the module's.

    With `draws`, the method may call `torch.randn`.
    """
    inputs, named = arguments
    given = [*inputs, *(value for _, value in named)]
    if tensors is None or not all(value is None or isinstance(value, Tensor) for value in given):
        raise Unrecordable("an input or an attribute is no ordinary tensor")
    if not all(tensor is None or (tensor.is_cpu and tensor.numel()) for tensor in tensors):
        raise Unrecordable("a tensor is empty, or on another device")
    copied = [
        (place, x.dtype == torch.bool)
        for place, x in enumerate(given)
        if x is not None and (x.dtype == torch.bool or not x.is_contiguous())
    ]
    with torch.inference_mode(False), torch.no_grad(), recording():
        given = [x if x is None else torch.empty(x.shape, dtype=x.dtype) for x in given]
        keywords = dict(zip(dict(named), given[len(inputs) :], strict=True))
        with _Recorder([*given, *tensors[len(given) :]], copied, draws) as recorder:
            return recorder.graph(method(module, *given[: len(inputs)], **keywords))


class _Recorder(DispatchMode):
    """Fused ops are not run, so only constants hold values. PyTorch's are, for the layout."""

    def __init__(self, tensors: Sequence[Any], copied: list[tuple[int, bool]], draws: bool) -> None:
        super().__init__()
        self._draws, self._noises = draws, list[Buffer]()
        self._seen: dict[int, tuple[Tensor, View]] = {}  # Holding a tensor keeps its id its own.
        self._fixed: dict[int, Tensor] = {}  # Those that depend on no input and no weight.
        self._constants: dict[Buffer, Tensor] = {}
        self._seeds: list[Buffer] = []
        self._nodes: list[Launch | Sum] = []
        self._floats, self._copied = 0, copied
        self._masks = [tensors[place] for place, is_mask in copied if is_mask]
        self._inputs = {
            self._note(tensor).buffer: place
            for place, tensor in enumerate(tensors)
            if tensor is not None and tensor.is_contiguous()
        }

    def graph(self, result: Tensor | list[Tensor]) -> Graph:
        outputs: list[View] = []
        for y in result if isinstance(result, list) else [result]:
            view = self._view(y)
            taken = {*self._inputs, *self._constants, *(other.buffer for other in outputs)}
            # The caller may edit an output, so nothing else may need it.
            is_own = view.is_whole() and view.buffer not in taken | self._read()
            outputs.append(view if is_own else self._view(y.clone()))
        read = self._read()
        inputs = {buffer: place for buffer, place in self._inputs.items() if buffer in read}
        rest = self._constants, self._seeds, self._nodes, outputs, isinstance(result, list)
        return Graph(inputs, self._copied, *rest, self._noises)

    def _read(self) -> set[Buffer]:
        return {buffer for node in self._nodes for buffer in operands(node)}

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, operator.__name__
        if operator.namespace == "tsfast":
            return self._fused(name.partition("_forward")[0], args)
        if operator is aten.randint.default:  # Only `seed_tensor` draws integers.
            seed = torch.empty(1, dtype=torch.int64)
            self._seeds.append(self._note(seed).buffer)
            return seed
        if operator is aten.randn.default and self._draws and not self._seeds:
            noise = torch.empty(*args, **kwargs)
            self._noises.append(self._fresh(noise).buffer)
            return noise
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        is_fixed = operator is aten.lift_fresh.default or all(id(x) in self._fixed for x in given)
        if is_fixed and torch.Tag.nondeterministic_seeded not in operator.tags:
            result = operator(*args, **kwargs)
            self._fixed.update((id(y), y) for y in tree_leaves(result))
            return result
        if kwargs.get("dtype") == torch.float32 and any(args[0] is mask for mask in self._masks):
            result = torch.empty(args[0].shape, dtype=torch.float32)
            self._seen[id(result)] = result, self._view(args[0])
            return result
        if operator in _REWRITES:
            with self:
                result = _REWRITES[operator](*args, **kwargs)
            if result is not None:
                return result
        stops_gradient = operator is aten.detach.default and args[0].is_floating_point()
        if stops_gradient and self._view(args[0]).buffer in self._noises:  # A factory's own.
            stops_gradient = False
        if stops_gradient or not (is_view(operator) or operator in _RULES):
            raise Unrecordable(f"it uses PyTorch's {name.partition('.')[0]}")
        result = operator(*args, **kwargs)
        if not is_view(operator):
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
            raise Unrecordable("its tensors are so large that one call would gain nothing")

    def _fresh(self, tensor: Tensor) -> View:
        self._spend(tensor.numel())
        _require(tensor.dtype == torch.float32 and tensor.numel(), "a result that is not float32")
        return self._note(tensor)

    def _view(self, tensor: Tensor) -> View:
        if id(tensor) not in self._seen:
            is_constant = id(tensor) in self._fixed and tensor.dtype == torch.float32
            _require(is_constant, "a tensor that is no contiguous parameter or buffer")
            memory = torch.empty(0, dtype=torch.float32).set_(tensor.untyped_storage())
            self._constants[buffer := Buffer.of(memory.shape)] = memory
            view = View(buffer, int(tensor.storage_offset()), tuple(tensor.shape), tensor.stride())
            self._seen[id(tensor)] = tensor, view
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
        op, (*tensors, options, _, _) = OPS[name], args
        tensors = list(tensors[0]) if isinstance(tensors[0], list | tuple) else tensors
        named = op.named(tensors, options)
        if hasattr(op, "in_steps"):
            with self:
                outputs = op.in_steps(named, self._step)
            _require(outputs, f"a {name} that takes PyTorch's FFT")
            return outputs
        outputs = [torch.empty(shape, dtype=dtype) for shape, dtype in op.output_buffers(named)]
        self._launch(op.declared_in, tensors, options, outputs)
        return outputs

    def _step(self, name: str, tensors: Sequence[Any], options: Any, shape: Any) -> Tensor:
        result = torch.empty(shape, dtype=torch.float32)
        del self._fixed[id(result)]
        self._launch(name, tensors, options, [result])
        return result

    def _spread(self, tensor: Tensor, shape: Sequence[int]) -> View:
        """Broadcast."""
        _require(tensor.dtype == torch.float32, f"arithmetic in {tensor.dtype}")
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

    def clone(self, result: Tensor, x: Tensor, **_: Any) -> None:
        self._sum(result, (1, x))

    def add(self, result: Tensor, x: Tensor, y: Tensor | float, alpha: float = 1) -> None:
        self._sum(result, (1, x), (alpha, y))

    def sub(self, result: Tensor, x: Tensor, y: Tensor | float, alpha: float = 1) -> None:
        self._sum(result, (1, x), (-alpha, y))

    def mul(self, result: Tensor, x: Tensor, y: Tensor | float) -> None:
        self._sum(result, (1, x, y))

    def addcmul(self, result: Tensor, x: Tensor, a: Tensor, b: Tensor, value: float = 1) -> None:
        self._sum(result, (value, a, b), (1, x))

    def reciprocal(self, result: Tensor, x: Tensor) -> None:
        self._launch("pointwise", [x], [0], [result])

    def softplus(self, result: Tensor, x: Tensor, *options: float) -> None:
        _require(options in ((), (1,), (1, 20)), "an unusual softplus")
        self._launch("pointwise", [x], [1], [result])

    def sqrt(self, result: Tensor, x: Tensor) -> None:
        self._launch("pointwise", [x], [2], [result])

    def sum(self, result: Tensor, x: Tensor, axes: Sequence[int], keepdim: bool = False) -> None:
        out, summed = self._fresh(result), {axis % x.dim() for axis in axes or range(x.dim())}
        kept = result.view([1 if axis in summed else n for axis, n in enumerate(x.shape)])
        spread = out._replace(shape=tuple(x.shape), strides=kept.expand(x.shape).stride())
        self._nodes.append(Sum(out.buffer, [self._term(spread, 1, x)]))

    def bmm(self, result: Tensor, a: Tensor, b: Tensor) -> None:
        self._launch("product", [a, b, None], [], [result])

    def baddbmm(self, result: Tensor, x: Tensor, a: Tensor, b: Tensor, **scales: float) -> None:
        """For sums of a few outer products."""
        _require(not scales and a.shape[2] <= 4, "a deep or scaled baddbmm")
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
        _require(value == 0 and min(pad) >= 0, "padding other than zeros")
        self._place(result, [(x, [0] * (x.dim() - len(pad) // 2) + pad[-2::-2])])

    def native_layer_norm(
        self, results: Any, x: Tensor, shape: Any, weight: Any, bias: Any, eps: float
    ) -> None:
        is_usual = x.dim() == 3 and len(shape) == 1 and weight is not None
        _require(is_usual and x.dtype == weight.dtype, "an unusual layer norm")
        self._launch("layer_norm", [x, weight, bias], [eps], results[:1])


def _require(condition: object, what: str) -> None:
    if not condition:
        raise Unrecordable(f"it has {what}")


def _on_one_axis(operator: Any) -> Callable[..., Any]:
    def rewritten(x: Tensor, *options: Any) -> Tensor | None:
        is_flat = x.dim() == 1 and x.is_contiguous()
        return None if is_flat else operator(x.contiguous().view(-1), *options).view(x.shape)

    return rewritten


_RULES: dict[Any, Callable[..., None]] = {
    getattr(getattr(aten, name), overload): getattr(_Recorder, name)
    for overload, names in [
        ("Tensor", "add sub mul"),
        ("dim_IntList", "sum"),
        ("default", "clone addcmul reciprocal softplus sqrt bmm baddbmm cat constant_pad_nd"),
        ("default", "native_layer_norm"),
    ]
    for name in names.split()
}
# Operators in terms of others. None leaves a call to its rule.
_REWRITES: dict[Any, Callable[..., Any]] = {
    aten.neg.default: lambda x: x * -1,
    aten.div.Tensor: lambda x, y: x * (y.reciprocal() if isinstance(y, Tensor) else 1 / y),
    aten.pow.Tensor_Scalar: lambda x, power: x * x if power == 2 else None,
    aten.mm.default: lambda a, b: torch.bmm(a[None], b[None])[0],
    aten.stack.default: lambda parts, dim=0: torch.cat([x.unsqueeze(dim) for x in parts], dim),
    aten.flip.default: lambda x, dims: (
        None if dims[1:] else torch.cat(x.split(1, *dims)[::-1], *dims)
    ),
    **{f.default: _on_one_axis(f) for f in (aten.reciprocal, aten.softplus, aten.sqrt)},
}
