"""Linear layers that act over time."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast.nn._init import uniform
from tsfast.nn._plain import is_plain, may_fuse, weight_and_bias
from tsfast.ops._checks import check_int, check_sequence
from tsfast.reference.time_linear import rescaled


class TimeLinear(nn.Linear):
    """One linear map over time for all channels."""

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x.mT.contiguous(), self.weight, self.bias).mT


class GroupedLinear(nn.Module):
    """A linear map over time for each cluster of channels, as one matrix product per cluster.

    Channels start dealt out in turn. `assign` or `cluster` regroups them, and the grouping is part
    of the `state_dict`.
    """

    assignment: Tensor
    _order: Tensor
    _places: Tensor

    def __init__(self, in_steps: int, out_steps: int, channels: int, *, clusters: int = 1) -> None:
        super().__init__()
        check_int("in_steps", in_steps)
        check_int("out_steps", out_steps)
        check_int("channels", channels)
        check_int("clusters", clusters)
        self.weight = uniform(clusters, out_steps, in_steps, fan_in=in_steps)
        self.bias = uniform(clusters, out_steps, fan_in=in_steps)
        self.register_buffer("assignment", torch.arange(channels) % clusters)
        self._lay_out([channel % clusters for channel in range(channels)])

    def _lay_out(self, assignment: list[int]) -> None:
        order = sorted(range(len(assignment)), key=assignment.__getitem__)
        places = sorted(range(len(order)), key=order.__getitem__)
        self._sizes = [assignment.count(cluster) for cluster in range(len(self.weight))]
        self.register_buffer("_order", self.assignment.new_tensor(order), persistent=False)
        self.register_buffer("_places", self.assignment.new_tensor(places), persistent=False)

    def assign(self, assignment: Tensor) -> None:
        """Put channel c in cluster `assignment[c]`."""
        wanted, clusters = assignment.tolist(), len(self.weight)
        if assignment.shape != self.assignment.shape or not set(wanted) <= set(range(clusters)):
            raise ValueError(
                f"assignment must give each of {len(self.assignment)} channels a cluster from 0 to "
                f"{clusters - 1}; got {wanted}"
            )
        self.assignment.copy_(assignment)
        self._lay_out([int(cluster) for cluster in wanted])

    def cluster(self, series: Tensor, *, seed: int = 0) -> None:
        """Group the channels of `series`, `[time, channels]`, by k-means."""
        self.assign(_k_means(_as_doubles(series).T, len(self.weight), seed))

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.assign(self.assignment)

    def forward(self, x: Tensor) -> Tensor:
        check_sequence("x", x)
        in_steps = self.weight.shape[2]
        if x.shape[1:] != (in_steps, len(self.assignment)):
            raise ValueError(
                f"x must be [batch, {in_steps}, {len(self.assignment)}]; got shape {list(x.shape)}"
            )
        if may_fuse(x):
            return ops.time_linear(x, self.weight, self.bias, assignment=self.assignment)
        groups = x.permute(2, 0, 1).index_select(0, self._order).split(self._sizes)
        layers = zip(groups, self.weight.unbind(), self.bias.unbind(), strict=True)
        y = torch.cat([F.linear(rows, weight, bias) for rows, weight, bias in layers])
        return y.index_select(0, self._places).permute(1, 2, 0)


def over_time(
    layer: nn.Module,
    x: Tensor,
    *,
    skip: Tensor | None = None,
    addend: Tensor | None = None,
    scale: Tensor | None = None,
    shift: Tensor | None = None,
) -> Tensor:
    """`(layer(x + skip) + addend) * scale + shift`, as one op if the layer is one of these two."""
    is_grouped = is_plain(layer, GroupedLinear)
    if may_fuse(x) and (is_grouped or is_plain(layer, TimeLinear)):
        assignment: Any = layer.assignment if is_grouped else None
        return ops.time_linear(
            x,
            *weight_and_bias(layer),
            assignment=assignment,
            skip=skip,
            addend=addend,
            scale=scale,
            shift=shift,
        )
    return rescaled(layer(x if skip is None else x + skip), addend, scale, shift)


def _as_doubles(tensor: Tensor) -> np.ndarray:
    """Not as a tensor, since not every device has float64."""
    tensor = tensor.detach().cpu()
    return (tensor if tensor.dtype == torch.float64 else tensor.float()).numpy().astype(float)


def _k_means(points: np.ndarray, clusters: int, seed: int, starts: int = 10) -> Tensor:
    """The best of several runs of Lloyd's algorithm from k-means++ starts."""
    generator = torch.Generator().manual_seed(seed)
    # Inner products suffice, so no iteration depends on the length of the series.
    gram = points @ points.T
    count, norms = len(gram), gram.diagonal()
    between = (norms[:, None] + norms - 2 * gram).clip(min=0)
    runs = []
    for _ in range(starts):
        seeds = [int(torch.randint(count, (), generator=generator))]
        while len(seeds) < min(clusters, count):
            odds = between[:, seeds].min(1) + 1e-30
            weights = torch.from_numpy((odds / odds.max()).astype(np.float32))
            seeds.append(int(torch.multinomial(weights, 1, generator=generator)))
        labels = between[:, seeds].argmin(1)
        for _ in range(100):
            shares = np.eye(labels.max() + 1)[labels]
            shares /= shares.sum(0).clip(min=1)
            products = gram @ shares
            distances = norms[:, None] - 2 * products + (shares * products).sum(0)
            labels, before = distances.argmin(1), labels
            if np.array_equal(labels, before):
                break
        runs.append((float(distances.min(1).sum()), labels))
    return torch.from_numpy(min(runs, key=lambda run: run[0])[1])
