"""Linear layers and convolutions, for the ops and blocks that are made of them.

A small product is bound by its launch, so it takes its neighbours into that launch: see `products`.
A large one is left to PyTorch, and only its neighbours are fused.
"""

from typing import Any, NamedTuple, get_args

import torch
import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels._common import block, divisor, floats, splits_for, view
from tsfast.kernels._linear import products
from tsfast.kernels._linear.products import Epilogue, Operand, Shape, WeightGradient
from tsfast.kernels._math import dot_precision
from tsfast.kernels._sums import Sums
from tsfast.kernels._tape import decided, later, whole

from tsfast.declarations import Nonlinearity

__all__ = ["Epilogue", "Linear", "Operand"]

LARGE_PRODUCT = 2**25  # Multiply-adds.
_MOST_TILES = 200  # With more, larger tiles are faster.
_MOST_UNSPLIT_ROWS = 320


def _viewed(parts: Any) -> Any:
    """Of an `Operand` or an `Epilogue`."""
    is_matrix = [
        isinstance(part, Tensor) and name != "bias" for name, part in parts._asdict().items()
    ]
    return type(parts)(*[view(p) if own else p for p, own in zip(parts, is_matrix, strict=True)])


def _is_flat(x: Tensor) -> bool:
    """Whether PyTorch takes it as a matrix without a copy."""
    is_regular = 1 in x.shape[:2] or x.stride(0) == x.shape[1] * x.stride(1)
    return x.dtype == torch.float32 and is_regular and x.stride(2) == 1


def _product(a: Tensor, b: Tensor, result: Tensor) -> None:
    torch.mm(a, b, out=result)


def _column_sums(matrix: Tensor, result: Tensor) -> None:
    torch.sum(matrix, 0, out=result)


class Linear(NamedTuple):
    """Its matrices are `[sample, step, feature]`. A factor or a shift may be expanded."""

    weight: Tensor  # [outputs, inputs], after an axis of taps or of clusters if there are any.
    taps: tuple[int, int] | None = None  # The first one's offset, and the dilation.
    clusters: Tensor | None = None  # That of each sample.

    def _weights(self, weight: Tensor) -> Tensor:
        return weight if weight.dim() == 3 else weight[None]

    def _shape(self, like: Tensor) -> Shape:
        (count, outputs, inputs), (samples, steps, _) = self._weights(self.weight).shape, like.shape
        sizes = samples * steps, divisor(steps), inputs, outputs, count
        return Shape(*sizes, self.taps, self.clusters, tl.constexpr(dot_precision()))

    def _is_large(self, x: Operand) -> bool:
        is_plain = self.weight.dim() == 2 and x.term is None and _is_flat(x.base)
        work = x.base.numel() * len(self.weight)
        return decided(is_plain and min(self.weight.shape) >= 32 and work >= LARGE_PRODUCT)

    def forward(self, x: Operand, end: Epilogue, activation: str = "identity") -> None:
        if self._is_large(x) and end.addend is None:
            product = floats(*end.result.shape)
            later(_product, x.base.flatten(0, 1), self.weight.T, product.flatten(0, 1))
            return self._forward(None, end._replace(addend=product), activation)
        self._forward(x, end, activation)

    def _forward(self, x: Operand | None, end: Epilogue, activation: str = "identity") -> None:
        shape = self._shape(end.result)._replace(outputs=end.result.shape[2])
        rows, columns = _tile(shape.rows, shape.outputs)
        products.forward(
            triton.cdiv(shape.rows, rows) * triton.cdiv(shape.outputs, columns),
            x=x and _viewed(x),
            weight=x and view(self._weights(self.weight).mT),
            end=_viewed(end),
            shape=shape,
            ACTIVATION=get_args(Nonlinearity).index(activation),
            ROWS=rows,
            COLUMNS=columns,
            **_options(rows * columns),
        )

    def backward(
        self, x: Operand, grad: Operand, end: Epilogue, weight: Tensor | None, bias: Tensor | None
    ) -> Sums:
        """The gradient of x goes through `end`, if that has a result. The others may need sums."""
        if self._is_large(x):
            return self._large_backward(x, grad, end, weight, bias)
        shape, has_weights = self._shape(x.base), weight is not None or bias is not None
        rows, columns = _tile(shape.rows, shape.inputs)
        across, outputs = (
            triton.cdiv(shape.inputs, columns),
            min(rows, block(shape.outputs, 16, 64)),
        )
        first_programs = 0 if end.result is None else triton.cdiv(shape.rows, rows) * across
        tiles = shape.weights * triton.cdiv(shape.outputs, outputs) * across * has_weights
        splits = splits_for(2 * tiles, triton.cdiv(shape.rows, 64))
        is_split = decided(splits > 1 and shape.rows > _MOST_UNSPLIT_ROWS)
        span = 32 * triton.cdiv(shape.rows, 32 * (splits if is_split else 1))
        splits, sums = triton.cdiv(shape.rows, span), []

        def shared(target: Tensor | None) -> Tensor | None:
            if target is None or not is_split:
                return target
            shares = floats(splits, 1, target.numel())
            sums.append((whole(target), shares))
            return shares.as_strided(target.shape, target.stride())

        weight, bias = shared(weight), shared(bias)
        weights = None if weight is None else view(self._weights(weight))
        wanted = WeightGradient(_viewed(x), weights, bias, self.weight.numel(), span)
        if first_programs + tiles:
            products.backward(
                first_programs + tiles * splits,
                grad=_viewed(grad),
                weight=None if end.result is None else view(self._weights(self.weight)),
                end=None if end.result is None else _viewed(end),
                wanted=wanted if has_weights else None,
                shape=shape,
                first_programs=first_programs,
                ROWS=rows,
                COLUMNS=columns,
                OUTPUTS=outputs,
                FOR_WEIGHTS=bool(has_weights),
                **_options(rows * columns),
            )
        return sums

    def _large_backward(
        self, x: Operand, grad: Operand, end: Epilogue, weight: Tensor | None, bias: Tensor | None
    ) -> Sums:
        g = grad.base
        if grad.factor is not None or not _is_flat(g):
            g = floats(*g.shape)
            self._forward(None, Epilogue(g, addend=grad.base, factor=grad.factor))
        g = g.flatten(0, 1)
        if end.result is not None:
            is_final = end.factor is None and end.shift is None and _is_flat(end.result)
            product = end.result if is_final else floats(*end.result.shape)
            later(_product, g, self.weight, product.flatten(0, 1))
            if not is_final:
                self._forward(None, end._replace(addend=product))
        if weight is not None:
            later(_product, g.T, x.base.flatten(0, 1), weight)
        if bias is not None:
            later(_column_sums, g, bias)
        return []


def _tile(rows: int, columns: int) -> tuple[int, int]:
    """Its rows and columns: the fewest with which the GPU is not crowded."""
    sizes = [(size, min(size, block(columns, 16, 64))) for size in (16, 32, 64)]
    fits = [
        tile
        for tile in sizes
        if triton.cdiv(rows, tile[0]) * triton.cdiv(columns, tile[1]) <= _MOST_TILES
    ]
    return decided((fits or sizes[-1:])[0])


def _options(elements: int) -> dict[str, int]:
    return {"num_warps": 8 if elements > 2048 else 4, "num_stages": 1}
