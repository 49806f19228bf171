"""One level of the lifting scheme, in either direction."""

from collections.abc import Sequence
from typing import Any, cast

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import check_choice, check_sequence, check_shape, check_weight
from tsfast._runtime.fused import FusedOp
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast.declarations import lifting as declared
from tsfast.declarations.lifting import Arguments
from tsfast.reference.lifting import Filter, NormalisedFilter, PlainFilter, TwoLayerFilter

__all__ = ["NormalisedFilter", "PlainFilter", "TwoLayerFilter", "lifting_merge", "lifting_split"]

ACTIVATIONS = ("identity", "tanh", "gelu")
_PROBE_FILTERS = [(3, 1, 3), (3,), (3, 6), (3, 6), (6, 1, 4), (6,), (3, 2, 1), (3,)]


def _probe_filters(tensors: Sequence[Tensor]) -> tuple[Filter, Filter]:
    return NormalisedFilter(*tensors[:4]), TwoLayerFilter(*tensors[4:])


class _Lifting(FusedOp[Arguments]):
    declared_in = "lifting"
    schema_names = ("x", "detail", *(f"{of}{i}" for of in ("predict", "update") for i in range(4)))

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        filters, first = (
            (public_filter(args.predict), public_filter(args.update)),
            args.update_first,
        )
        if args.detail is None:
            return reference.lifting_split(args.x, *filters, update_first=first)
        return [reference.lifting_merge(args.x, args.detail, *filters, update_first=first)]


class _Split(_Lifting):
    name = "lifting_split"
    probe = Probe(
        [(2, 12, 3), *_PROBE_FILTERS],
        lambda module, x, *rest: module.lifting_split(x, *_probe_filters(rest)),
    )

    def check(self, args: Arguments) -> None:
        check_sequence("x", args.x)
        length = args.x.shape[1]
        if length % 2:
            raise ValueError(f"x must have an even number of steps; got {length}")
        check_filter("predict", args.predict, args.x, length // 2)
        check_filter("update", args.update, args.x, length // 2)

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        batch, length, channels = args.x.shape
        return [((batch, length // 2, channels), args.x.dtype)] * 2


class _Merge(_Lifting):
    name = "lifting_merge"
    probe = Probe(
        [(2, 6, 3), (2, 6, 3), *_PROBE_FILTERS],
        lambda module, a, d, *rest: [module.lifting_merge(a, d, *_probe_filters(rest))],
    )

    def check(self, args: Arguments) -> None:
        detail: Any = args.detail
        check_sequence("approximation", args.x)
        check_sequence("detail", detail, args.x)
        check_shape("detail", detail, args.x.shape, "the shape of approximation")
        check_filter("predict", args.predict, detail, detail.shape[1])
        check_filter("update", args.update, detail, detail.shape[1])

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        batch, half, channels = args.x.shape
        return [((batch, 2 * half, channels), args.x.dtype)]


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
    filters = declared_filter("predict", predict), declared_filter("update", update)
    args = Arguments(x, None, False, bool(update_first), *filters)
    approximation, detail = _SPLIT(args) or _SPLIT.reference(args)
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
    filters = declared_filter("predict", predict), declared_filter("update", update)
    args = Arguments(approximation, detail, True, bool(update_first), *filters)
    return (_MERGE(args) or _MERGE.reference(args))[0]


def declared_filter(name: str, spec: Filter) -> declared.Filter:
    if isinstance(spec, NormalisedFilter):
        return declared.Filter("normalised", *spec)
    if isinstance(spec, TwoLayerFilter):
        return declared.Filter("two-layer", *spec)
    if isinstance(spec, PlainFilter):
        kind: Any = spec.activation
        check_choice(f"{name}.activation", kind, ACTIVATIONS)
        return declared.Filter(kind, spec.weight, spec.bias)
    raise TypeError(
        f"{name} must be a PlainFilter, NormalisedFilter or TwoLayerFilter from tsfast.ops; "
        f"got {type(spec).__name__}"
    )


def public_filter(spec: declared.Filter) -> Filter:
    if spec.kind in ACTIVATIONS:
        return PlainFilter(spec.weight, spec.bias, spec.kind)
    tensors: Any = spec[1:]
    return (NormalisedFilter if spec.kind == "normalised" else TwoLayerFilter)(*tensors)


def check_filter(name: str, spec: declared.Filter, like: Tensor, half: int) -> None:
    channels = like.shape[2]
    maps, meaning = (
        (2 * channels, "2 * channels") if spec.kind == "two-layer" else (channels, "channels")
    )
    check_weight(f"{name}.weight", spec.weight, like, (maps, 1, None), f"[{meaning}, 1, taps]")
    if spec.bias is not None:
        check_weight(f"{name}.bias", spec.bias, like, (maps,), f"[{meaning}]")
    weight, bias = cast(Tensor, spec.second_weight), cast(Tensor, spec.second_bias)
    if spec.kind == "normalised":
        shape, meaning = (channels, half), "[channels, time / 2]"
        check_weight(f"{name}.norm_weight", weight, like, shape, meaning)
        check_weight(f"{name}.norm_bias", bias, like, shape, meaning)
    elif spec.kind == "two-layer":
        check_weight(f"{name}.second_weight", weight, like, (channels, 2, 1), "[channels, 2, 1]")
        check_weight(f"{name}.second_bias", bias, like, (channels,), "[channels]")
