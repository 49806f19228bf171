"""Linear layers, over time and over channels."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_int, check_sequence
from tsfast._runtime.gate import obstacle, standing_in, unlike
from tsfast._runtime.torch_private import parameters
from tsfast._runtime.tracing import is_plain_tensor
from tsfast.nn._init import uniform
from tsfast.nn.instance_norm import InstanceNorm
from tsfast.reference.time_linear import by_cluster, rescaled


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

    def __init__(self, in_steps: int, out_steps: int, channels: int, *, clusters: int = 1) -> None:
        super().__init__()
        check_int("in_steps", in_steps)
        check_int("out_steps", out_steps)
        check_int("channels", channels)
        check_int("clusters", clusters)
        self.weight = uniform(clusters, out_steps, in_steps, fan_in=in_steps)
        self.bias = uniform(clusters, out_steps, fan_in=in_steps)
        self.register_buffer("assignment", torch.arange(channels) % clusters)
        self.register_load_state_dict_post_hook(_check_assignment)

    def assign(self, assignment: Tensor) -> None:
        """Put channel c in cluster `assignment[c]`."""
        wanted, clusters = assignment.tolist(), len(self.weight)
        if assignment.shape != self.assignment.shape or not set(wanted) <= set(range(clusters)):
            raise ValueError(
                f"assignment must give each of {len(self.assignment)} channels a cluster from 0 to "
                f"{clusters - 1}; got {wanted}"
            )
        self.assignment.copy_(assignment)

    def cluster(self, series: Tensor, *, seed: int = 0) -> None:
        """Group the channels of `series`, `[time, channels]`, by k-means."""
        self.assign(_k_means(_as_doubles(series).T, len(self.weight), seed))

    def forward(self, x: Tensor) -> Tensor:
        check_sequence("x", x)
        in_steps = self.weight.shape[2]
        if x.shape[1:] != (in_steps, len(self.assignment)):
            raise ValueError(
                f"x must be [batch, {in_steps}, {len(self.assignment)}]; got shape {list(x.shape)}"
            )
        if obstacle(x) or not is_plain_tensor(self.weight):
            return by_cluster(x, self.weight, self.bias, self.assignment)
        return ops.time_linear(x, self.weight, self.bias, assignment=self.assignment)


def _check_assignment(layer: GroupedLinear, _: Any) -> None:
    layer.assign(layer.assignment)


def affine(layer: Any) -> ops.Affine:
    own = parameters(layer)  # A replica has none.
    if "weight" in own and "bias" in own:
        return ops.Affine(own["weight"], own["bias"])
    return ops.Affine(layer.weight, layer.bias)


def _fused_over_time(x: Tensor, layer: Any, **terms: Any) -> Tensor | str:
    if not unlike(GroupedLinear, layer):
        return ops.time_linear(x, *affine(layer), assignment=layer.assignment, **terms)
    return unlike(TimeLinear, layer) or ops.time_linear(x, *affine(layer), **terms)


@standing_in("map over time", _fused_over_time)
def over_time(
    x: Tensor,
    layer: Any,
    *,
    skip: Any = None,
    addend: Any = None,
    scale: Any = None,
    shift: Any = None,
) -> Tensor:
    """`(layer(x + skip) + addend) * scale + shift`."""
    return rescaled(layer(x if skip is None else x + skip), addend, scale, shift)


def _fused_restored(x: Tensor, layer: Any, norm: Any, *, mean: Tensor, std: Tensor) -> Tensor | str:
    if reason := unlike(InstanceNorm, norm):
        return reason
    mean, std = norm._without_affine(mean, std)
    return _fused_over_time(x, layer, scale=std, shift=mean)


@standing_in("map over time and its norm", _fused_restored)
def restored(x: Tensor, layer: Any, norm: Any, *, mean: Tensor, std: Tensor) -> Tensor:
    return norm.restore(layer(x), mean, std)


def _fused_dense(x: Tensor, *modules: Any) -> Tensor | str:
    layers: list[ops.Dense] = []
    for module in modules:
        for part in (module,) if unlike(nn.Sequential, module) else module:
            is_gelu = not unlike(nn.GELU, part) and part.approximate == "none"
            if is_gelu and layers and layers[-1].activation == "identity":
                layers[-1] = ops.Dense(layers[-1].weight, layers[-1].bias, "gelu")
            elif reason := unlike(nn.Linear, part):
                return reason
            else:
                layers.append(ops.Dense(*affine(part)))
    if not layers:
        return "it has no layer"
    return ops.mlp(x, layers) if x.dim() == 3 else ops.mlp(x.unsqueeze(1), layers).squeeze(1)


@standing_in("dense layers", _fused_dense)
def through(x: Tensor, *modules: nn.Module) -> Tensor:
    for module in modules:
        x = module(x)
    return x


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
