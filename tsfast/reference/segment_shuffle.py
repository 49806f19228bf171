"""Segment, shuffle and stitch in plain PyTorch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tsfast._runtime.tracing import is_exporting_to_onnx
from tsfast.reference._precision import accumulates_in_float32

__all__ = ["segment_shuffle"]


def neural_sort(scores: Tensor, temperature: float) -> Tensor:
    """Row j relaxes the one-hot vector of the j-th largest score (Grover et al. 2019)."""
    count = scores.shape[0]
    ranks = count - 1 - 2 * torch.arange(count, device=scores.device)
    spread = (scores[:, None] - scores).abs().sum(1)
    return torch.softmax((ranks[:, None] * scores - spread) / temperature, dim=1)


def descending_order(scores: Tensor) -> Tensor:
    # ONNX's sort is stable, but its exporter does not take the keyword.
    if is_exporting_to_onnx():
        return scores.argsort(descending=True)
    return scores.argsort(descending=True, stable=True)


def _layer(x: Tensor, scores: Tensor, stitch: Tensor, temperature: float) -> Tensor:
    batch, length, channels = x.shape
    count = scores.shape[0]
    segments = x.reshape(batch, count, length // count * channels)
    shuffled = segments.index_select(1, descending_order(scores))
    if scores.requires_grad and torch.is_grad_enabled():
        # Straight through: this adds exactly zero, and has the gradient of the soft shuffle.
        soft = neural_sort(scores, temperature)
        shuffled = shuffled + ((soft - soft.detach()) @ segments.detach()).nan_to_num(0.0, 0.0, 0.0)
    w_shuffled, w_original, bias = stitch.unbind()
    return (w_shuffled * shuffled + w_original * segments + bias).reshape(x.shape)


@accumulates_in_float32
def segment_shuffle(
    x: Tensor,
    scores: Tensor,
    stitch: Tensor,
    *,
    segments: Sequence[int] | None = None,
    temperature: float = 1.0,
) -> Tensor:
    """See `tsfast.ops.segment_shuffle`."""
    counts = [scores.shape[0]] if segments is None else list(segments)
    y = x
    for own_scores, own_stitch in zip(scores.split(counts), stitch.reshape(-1, 3), strict=True):
        length, count = y.shape[1], own_scores.shape[0]
        if count <= length:
            y = _layer(y[:, length % count :], own_scores, own_stitch, temperature)
    dropped = x.shape[1] - y.shape[1]
    return torch.cat([x[:, :dropped], y], dim=1) if dropped else y
