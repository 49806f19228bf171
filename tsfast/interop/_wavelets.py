"""AdaWaveNet's lifting in both directions, the block around it, and its clustered linear map."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.sizes import prefer_pytorch
from tsfast._runtime.torch_private import children
from tsfast._runtime.tracing import may_read_back
from tsfast.interop._adapter import (
    Adapter,
    has,
    is_float32,
    is_sequence_of,
    require,
    require_plain_convolution,
)
from tsfast.interop._decompositions import Decomposition  # noqa: F401 (Pickles name it here.)
from tsfast.nn.linear import affine
from tsfast.reference.lifting import Filter

_NORMALISED = (nn.ReflectionPad1d, nn.Conv1d, nn.GELU, nn.LayerNorm)
_TWO_LAYER = (nn.ReflectionPad1d, nn.Conv1d, nn.Tanh, nn.Conv1d, nn.Tanh)


def _is_scheme(module: Any) -> bool:
    return not Split.lacks(module)


def _check_filters(scheme: Any) -> None:
    for layers in (scheme.P, scheme.U):
        known = is_sequence_of(layers, _NORMALISED) or is_sequence_of(layers, _TWO_LAYER)
        require(known, "a filter has other layers than the authors'")
        require_plain_convolution(layers[1])


def _filters(scheme: Any) -> list[Filter]:
    filters: list[Filter] = []
    for layers in (scheme.P, scheme.U):
        _, first, _, second, *_ = children(layers).values()
        kind = ops.TwoLayerFilter if len(layers) == len(_TWO_LAYER) else ops.NormalisedFilter
        filters.append(kind(first.weight, first.bias, second.weight, second.bias))
    return filters


def _shape(scheme: Any, batch: int, steps: int, halves: int) -> tuple[int, int, int]:
    convolution, fourth = scheme.P[1], scheme.P[3]
    half = getattr(fourth, "normalized_shape", [convolution.kernel_size[0] + 2 + steps])[-1]
    return batch, convolution.in_channels, halves * half


def _split(scheme: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """From `[batch, channels, time]` to halves of `[batch, time, channels]`."""
    predict, update = _filters(scheme)
    return ops.lifting_split(x.mT, predict, update, update_first=scheme.modified)


class Split(Adapter):
    kind = "lifting"
    usual_names = "Lifting"
    needs = ("P", "U", "modified")

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        # SCINet's interactor has these names too.
        return list(cls.needs) if has(module, "phi") else super().lacks(module)

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        _check_filters(module)
        yield cls()

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        return [_shape(module, batch, steps, halves=2)]

    def run(self, module: Any, *inputs: Tensor) -> tuple[Tensor, Tensor] | None:
        if inputs[0].shape[2] % 2:
            return None
        approximation, detail = _split(module, inputs[0])
        return approximation.mT, detail.mT


class Merge(Adapter):
    kind = "inverse lifting"
    usual_names = "Inverse.*Lifting"
    series = 2

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        # The authors' block around the forward scheme also calls it `wavelet`, but takes one input.
        wraps_scheme = has(module, "wavelet") and _is_scheme(module.wavelet)
        if wraps_scheme and len(inspect.signature(type(module).forward).parameters) == 3:
            return []
        return ["wavelet"]

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        _check_filters(module.wavelet)
        yield cls()

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        return [_shape(module.wavelet, batch, steps, halves=1)] * 2

    def run(self, module: Any, *inputs: Tensor) -> Tensor | None:
        (approximation, detail), (predict, update) = inputs, _filters(module.wavelet)
        if approximation.shape != detail.shape:
            return None
        return ops.lifting_merge(approximation.mT, detail.mT, predict, update).mT


@dataclass
class WaveletBlock(Adapter):
    """It returns the approximation, a regulariser and the detail."""

    kind = "wavelet block"
    usual_names = "WaveletBlock"
    needs = ("wavelet", "norm_x", "norm_d")
    has_parts = True
    rough_operators = ("abs", "dist", "linalg_vector_norm")
    # The weights of the detail's mean size, and of the shift in the series' mean.
    detail_weight: float
    shift_weight: float

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        require(_is_scheme(module.wavelet), "its wavelet is no lifting scheme")
        _check_filters(module.wavelet)
        for norm in (module.norm_x, module.norm_d):
            is_plain = type(norm) is nn.InstanceNorm1d
            require(is_plain and not norm.affine and not norm.track_running_stats, f"it has {norm}")
        detail, shift = (getattr(module, name, 0.0) for name in ("regu_details", "regu_approx"))
        for weights in dict.fromkeys([(detail, shift), (detail, 0.0), (0.0, 0.0)]):
            yield cls(*weights)

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        return [_shape(module.wavelet, batch, steps, halves=2)]

    def run(self, module: Any, *inputs: Tensor) -> tuple[Tensor, Tensor | None, Tensor] | None:
        (x,), terms = inputs, []
        if x.shape[2] % 2:
            return None
        approximation, detail = _split(module.wavelet, x)
        if self.detail_weight:
            terms.append(self.detail_weight * detail.abs().mean())
        if self.shift_weight:
            terms.append(self.shift_weight * (approximation.mean() - x.mean()).abs())
        return (
            ops.instance_norm(approximation, eps=module.norm_x.eps)[0].mT,
            sum(terms[1:], terms[0]) if terms else None,
            ops.instance_norm(detail, eps=module.norm_d.eps)[0].mT,
        )


@dataclass
class ClusteredLinear(Adapter):
    kind = "clustered linear map"
    usual_names = "Clustered"
    channels: int | None  # If it takes only one number of them.

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        layers = children(module).get("linear_layers")
        is_keyed = isinstance(layers, nn.ModuleDict) and all(map(str.isdigit, layers))
        return [] if is_keyed else ["linear_layers"]

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        layers = list(module.linear_layers.values())
        require(all(type(layer) is nn.Linear for layer in layers), "a cluster has no plain Linear")
        require(len(set(map(repr, layers))) == 1, "its clusters' layers differ in size")
        counts = [value for value in vars(module).values() if type(value) is int and value > 0]
        yield from map(cls, [None, *dict.fromkeys(counts)])

    def arguments(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return names[:2]

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        layers = list(module.linear_layers.values())
        return [(batch, self.channels or len(layers) + 1 + steps, layers[0].in_features)]

    def exercise(self, module: Any, call: Callable[..., Any], *tensors: Tensor) -> Any:
        clusters = [int(key) for key in reversed(module.linear_layers.keys())]
        return call(*tensors, torch.tensor(clusters * tensors[0].shape[1])[: tensors[0].shape[1]])

    def gains(self, module: Any, *inputs: Any) -> bool:
        x = inputs[0]
        return not (x.is_cpu and prefer_pytorch(self.kind, x)) and is_float32(x)

    def run(self, module: Any, *inputs: Any) -> Tensor | None:
        (x, clusters), table = inputs, children(module.linear_layers)
        if not isinstance(clusters, Tensor) or not may_read_back(clusters):
            return None
        keys = [str(cluster) for cluster in clusters.flatten().tolist()]
        if clusters.shape != x.shape[1:2] or self.channels not in (None, len(keys)):
            return None
        # A cluster without a channel must get no gradient, not even one of zero.
        places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
        if not places.keys() <= table.keys():
            return None
        weights, biases = zip(*(affine(table[key]) for key in places), strict=True)
        return ops.time_linear(
            x.mT,
            torch.stack(weights),
            None if biases[0] is None else torch.stack(biases),
            assignment=torch.tensor([places[key] for key in keys], device=x.device),
        ).mT
