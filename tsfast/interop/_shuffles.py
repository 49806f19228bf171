"""The stack and the layer of the `s3-timeseries` package."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsfast.interop._adapter import Adapter, has
from tsfast.nn.s3 import S3, scores_of, shuffle


def _layers(module: Any) -> list[Any]:
    return list(module.S3_layers) if has(module, "S3_layers") else [module]


@dataclass
class Shuffle(Adapter):
    kind = "S3"
    usual_names = "^S3(Layer)?$"
    needs = ("shuffle_vector", "descending_indices")
    state = ("descending_indices",)
    rough_operators = ("sort", "ne", "abs")
    probe_dtype = torch.float32  # The package has no other.
    learn_order: bool = False

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        is_stack = has(module, "S3_layers") and not isinstance(module, S3)
        return [] if is_stack else super().lacks(module)

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        yield cls()

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        counts = [layer.num_segments for layer in _layers(module)]
        if has(module, "S3_layers"):
            return [(batch, sum(counts) + 1 + steps, 2)]
        return [(batch, (2 + steps // counts[0]) * counts[0], 2)]

    def run(self, module: Any, *inputs: Tensor) -> Tensor | None:
        (x,), layers = inputs, _layers(module)
        if layers[0] is module and x.shape[1] % module.num_segments:
            return None
        scores = [scores_of(layer) for layer in layers]
        for layer, own in zip(layers, scores, strict=True):
            layer.descending_indices = own.argsort(descending=True)
        if self.learn_order:
            return shuffle(x, layers, scores, 1.0)
        # Ranks break ties as the package's sort does. Its gradient is zero, but for rounding noise.
        ranks = [
            -layer.descending_indices.argsort().to(torch.promote_types(x.dtype, torch.float32))
            for layer in layers
        ]
        return shuffle(x, layers, ranks, 1.0, stitch_offset=0 * torch.cat(scores).sum())
