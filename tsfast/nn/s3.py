"""Segment, Shuffle, Stitch (Grover, Jalali and Etemad 2024)."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_choice, check_int, check_number
from tsfast.ops.segment_shuffle import MAX_SEGMENTS
from tsfast.reference.segment_shuffle import descending_order

MAX_SHUFFLE_VECTOR = 2**24


class S3(nn.Module):
    """A stack of S3 layers, run as one `ops.segment_shuffle`. It keeps its input's shape.

    It takes the arguments and the `state_dict` of the `s3-timeseries` package. Unlike that package,
    it starts as the identity and gives the scores a real gradient.

    Args:
        initial_num_segments, segment_multiplier: Each layer after the first has the segments of the
            one before it times the multiplier, rounded down, and at least one.
        shuffle_vector_dim: The axes of a layer's parameter. All but the last are summed over.
        segments_per_layer: The counts as a list, in place of the above.
        use_conv_w_avg: The stitch has two free weights and a bias. Otherwise it is a softmax.
        initialization_type: `"kaiming"` or `"manual"`. Both start from the identity order.
        use_stitch: Otherwise a layer returns the shuffled segments alone.
        learn_order: Otherwise the scores are frozen.
        temperature: Of the relaxed sort that gives the scores' gradient.
    """

    def __init__(
        self,
        num_layers: int | None = None,
        initial_num_segments: int | None = None,
        shuffle_vector_dim: int = 1,
        segment_multiplier: float = 1,
        segments_per_layer: Sequence[int] | None = None,
        use_conv_w_avg: bool = True,
        initialization_type: str = "kaiming",
        use_stitch: bool = True,
        *,
        learn_order: bool = True,
        temperature: float = 1.0,
    ) -> None:
        super().__init__()
        check_int("shuffle_vector_dim", shuffle_vector_dim, most=24)
        check_choice("initialization_type", initialization_type, ("kaiming", "manual"))
        check_number("temperature", temperature, 0, 1e30, above=True)
        if segments_per_layer is None:
            segments_per_layer = _counts(num_layers, initial_num_segments, segment_multiplier)
        if not segments_per_layer or num_layers not in (None, len(segments_per_layer)):
            raise ValueError(
                f"segments_per_layer must have a count for each of {num_layers or 'one or more'} "
                f"layers; got {list(segments_per_layer)}"
            )
        self.temperature = temperature
        self.S3_layers = nn.ModuleList(
            _Layer(count, shuffle_vector_dim, use_conv_w_avg, use_stitch, learn_order)
            for count in segments_per_layer
        )

    def forward(self, x: Tensor) -> Tensor:
        scores = [scores_of(layer) for layer in self.S3_layers]
        return shuffle(x, self.S3_layers, scores, self.temperature)

    def order(self) -> list[list[int]]:
        """For each layer, the input segment that each output segment is shuffled from."""
        return [descending_order(scores_of(layer)).tolist() for layer in self.S3_layers]


def _counts(layers: Any, first: Any, multiplier: float) -> list[int]:
    check_int("num_layers", layers)
    check_int("initial_num_segments", first)
    check_number("segment_multiplier", multiplier, 0, MAX_SEGMENTS)
    counts = [first]
    while len(counts) < layers and counts[-1] <= MAX_SEGMENTS:
        counts.append(max(1, int(counts[-1] * multiplier)))
    return counts + counts[-1:] * (layers - len(counts))


class _Layer(nn.Module):
    """One layer's parameters, under the package's names."""

    def __init__(self, count: int, axes: int, free: bool, stitched: bool, learned: bool) -> None:
        super().__init__()
        check_int("each layer's number of segments", count, most=MAX_SEGMENTS)
        if count**axes > MAX_SHUFFLE_VECTOR:
            raise ValueError(
                f"a shuffle vector may have {MAX_SHUFFLE_VECTOR} entries; {count} segments with "
                f"shuffle_vector_dim={axes} need {count**axes}"
            )
        self.num_segments, self.use_conv_w_avg, self.use_stitch = count, free, stitched
        # Noise moves scores too little to cross these gaps, but a steady gradient soon does. With
        # wider ones, the stitch gives up the shuffled copy before a far segment is in place.
        most = min(0.5, 4 / count, (count - 1) / 8)
        scores = torch.linspace(most, -most, count) / count ** (axes - 1)
        self.shuffle_vector = nn.Parameter(scores.expand([count] * axes).clone(), learned)
        if free:
            self.w_avg = nn.Conv1d(2, 1, 1).requires_grad_(stitched)
            self.w_avg.load_state_dict(
                {"weight": torch.full((1, 2, 1), 0.5), "bias": torch.zeros(1)}
            )
        else:
            self.weights = nn.Parameter(torch.full((2,), 0.5), stitched)

    def extra_repr(self) -> str:
        return f"num_segments={self.num_segments}"


def scores_of(layer: Any) -> Tensor:
    """Of a layer of this module or of the package's."""
    vector = layer.shuffle_vector
    return vector if vector.dim() == 1 else vector.sum(tuple(range(vector.dim() - 1)))


def shuffle(
    x: Tensor,
    layers: Iterable[Any],
    scores: list[Tensor],
    temperature: float,
    stitch_offset: Tensor | None = None,
) -> Tensor:
    """Run layers of this module or of the package's."""
    stitch = []
    for layer, own in zip(layers, scores, strict=True):
        if not layer.use_stitch:
            stitch += [own.new_ones(1), own.new_zeros(2)]
        elif layer.use_conv_w_avg:
            stitch += [layer.w_avg.weight.view(2), layer.w_avg.bias]
        else:
            stitch += [layer.weights.softmax(0), own.new_zeros(1)]
    weights = torch.cat(stitch).view(-1, 3)
    return ops.segment_shuffle(
        *(x, torch.cat(scores), weights if stitch_offset is None else weights + stitch_offset),
        segments=[int(own.shape[0]) for own in scores],
        temperature=temperature,
    )
