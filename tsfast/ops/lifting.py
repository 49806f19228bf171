"""One level of the lifting scheme, in either direction."""

import torch
from torch import Tensor

from tsfast import backends, reference
from tsfast.ops._checks import check_choice, check_sequence, check_shape, check_weight
from tsfast.ops._fused import FusedOp, Options, Tensors
from tsfast.reference.lifting import Filter, NormalisedFilter, PlainFilter, TwoLayerFilter

ACTIVATIONS = ("identity", "tanh", "gelu")
# With the activations, these are the kernels' filter kinds.
_NORMALISED, _TWO_LAYER = 3, 4


class _Lifting(FusedOp):
    kernels = "lifting"
    inputs = ("x", "detail", *(f"{name}{i}" for name in ("predict", "update") for i in range(4)))
    activations = 2

    def allocate_saved(self, backend: str, inputs: Tensors, options: Options) -> list[Tensor]:
        """Triton keeps the result of the first step."""
        batch, length, channels = inputs[0].shape
        shape = (batch, length // 2 if inputs[1] is None else length, channels)
        return [inputs[0].new_empty(shape, dtype=torch.float32)] if backend == "triton" else []


class _Split(_Lifting):
    name = "lifting_split"
    outputs = 2

    def allocate_outputs(self, inputs: Tensors, options: Options) -> list[Tensor]:
        batch, length, channels = inputs[0].shape
        return [inputs[0].new_empty((batch, length // 2, channels)) for _ in range(2)]


class _Merge(_Lifting):
    name = "lifting_merge"

    def allocate_outputs(self, inputs: Tensors, options: Options) -> list[Tensor]:
        batch, half, channels = inputs[0].shape
        return [inputs[0].new_empty((batch, 2 * half, channels))]


_SPLIT, _MERGE = _Split(), _Merge()


def lifting_split(
    x: Tensor, predict: Filter, update: Filter, *, update_first: bool = False
) -> tuple[Tensor, Tensor]:
    """Split `x`, `[batch, time, channels]` of even length, into an approximation and a detail.

    With e and o the even and odd steps, `detail = o - predict(e)` and then
    `approximation = e + update(detail)`. With `update_first`, `approximation = e + update(o)` and
    then `detail = o - predict(approximation)`. Both results are `[batch, time / 2, channels]`.

    A filter is a `PlainFilter`, a `NormalisedFilter` or a `TwoLayerFilter`. It pads by reflection.
    """
    check_sequence("x", x)
    length = x.shape[1]
    if length % 2:
        raise ValueError(f"x must have an even number of steps; got {length}")
    predict_kind, predict_tensors = _unpacked("predict", predict, x, length // 2)
    update_kind, update_tensors = _unpacked("update", update, x, length // 2)
    backend = backends.select("lifting_split", x)
    if backend == "reference":
        return reference.lifting_split(x, predict, update, update_first=update_first)
    options = (0, bool(update_first), predict_kind, update_kind)
    approximation, detail = _SPLIT(backend, (x, None, *predict_tensors, *update_tensors), options)
    return approximation, detail


def lifting_merge(
    approximation: Tensor,
    detail: Tensor,
    predict: Filter,
    update: Filter,
    *,
    update_first: bool = False,
) -> Tensor:
    """Undo `lifting_split`: with the same filters and order, it returns the input to rounding."""
    check_sequence("approximation", approximation)
    check_sequence("detail", detail, approximation)
    check_shape("detail", detail, approximation.shape, "the shape of approximation")
    predict_kind, predict_tensors = _unpacked("predict", predict, detail, detail.shape[1])
    update_kind, update_tensors = _unpacked("update", update, detail, detail.shape[1])
    backend = backends.select("lifting_merge", approximation)
    if backend == "reference":
        return reference.lifting_merge(
            approximation, detail, predict, update, update_first=update_first
        )
    options = (1, bool(update_first), predict_kind, update_kind)
    return _MERGE(backend, (approximation, detail, *predict_tensors, *update_tensors), options)[0]


def _unpacked(name: str, spec: Filter, like: Tensor, half: int) -> tuple[int, Tensors]:
    """Check a filter, and return its kind and its four tensors."""
    channels = like.shape[2]
    if isinstance(spec, TwoLayerFilter):
        maps, meaning = 2 * channels, "2 * channels"
    elif isinstance(spec, PlainFilter | NormalisedFilter):
        maps, meaning = channels, "channels"
    else:
        raise TypeError(
            f"{name} must be a PlainFilter, NormalisedFilter or TwoLayerFilter from tsfast.ops; "
            f"got {type(spec).__name__}"
        )
    check_weight(f"{name}.weight", spec.weight, like, (maps, 1, None), f"[{meaning}, 1, taps]")
    if spec.bias is not None:
        check_weight(f"{name}.bias", spec.bias, like, (maps,), f"[{meaning}]")
    if isinstance(spec, PlainFilter):
        check_choice(f"{name}.activation", spec.activation, ACTIVATIONS)
        return ACTIVATIONS.index(spec.activation), (spec.weight, spec.bias, None, None)
    if isinstance(spec, NormalisedFilter):
        shape, meaning = (channels, half), "[channels, time / 2]"
        check_weight(f"{name}.norm_weight", spec.norm_weight, like, shape, meaning)
        check_weight(f"{name}.norm_bias", spec.norm_bias, like, shape, meaning)
        return _NORMALISED, spec
    pointwise = (channels, 2, 1)
    check_weight(f"{name}.second_weight", spec.second_weight, like, pointwise, "[channels, 2, 1]")
    check_weight(f"{name}.second_bias", spec.second_bias, like, (channels,), "[channels]")
    return _TWO_LAYER, spec
