"""A linear map over time, with what surrounds it in a forecaster, in plain PyTorch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast._runtime.tracing import may_read_back
from tsfast.reference._precision import accumulates_in_float32

__all__ = ["time_linear"]


def rescaled(
    y: Tensor, addend: Tensor | None, scale: Tensor | None, shift: Tensor | None
) -> Tensor:
    if addend is not None:
        y = y + addend
    if scale is None:
        return y if shift is None else y + shift
    return y * scale if shift is None else torch.addcmul(shift, y, scale)


def by_cluster(x: Tensor, weight: Tensor, bias: Tensor | None, assignment: Tensor) -> Tensor:
    """One product for each cluster. Where the host cannot see them, each channel takes all."""
    rows, (clusters, outputs, _) = x.permute(2, 0, 1), weight.shape
    if assignment.is_cpu and may_read_back(assignment) and not torch.jit.is_tracing():
        order, sizes = assignment.argsort(stable=True), assignment.bincount(minlength=clusters)
        biases = [None] * clusters if bias is None else bias.unbind()
        layers = zip(
            rows.index_select(0, order).split(sizes.tolist()), weight.unbind(), biases, strict=True
        )
        y = torch.cat([F.linear(*layer) for layer in layers]).index_select(0, order.argsort())
    else:
        y = F.linear(rows, weight.flatten(0, 1), None if bias is None else bias.flatten())
        own = assignment.long()[:, None, None, None].expand(-1, x.shape[0], 1, outputs)
        y = y.unflatten(2, (clusters, outputs)).gather(2, own).squeeze(2)
    return y.permute(1, 2, 0)


@accumulates_in_float32
def time_linear(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    assignment: Tensor | None = None,
    skip: Tensor | None = None,
    addend: Tensor | None = None,
    scale: Tensor | None = None,
    shift: Tensor | None = None,
) -> Tensor:
    """See `tsfast.ops.time_linear`."""
    x = x if skip is None else x + skip
    if assignment is None:
        y = F.linear(x.mT.contiguous(), weight, bias).mT
    else:
        y = by_cluster(x, weight, bias, assignment)
    return rescaled(y, addend, scale, shift)
