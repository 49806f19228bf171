"""Reversible instance normalisation (Kim et al. 2022)."""

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_int, check_shape


class InstanceNorm(nn.Module):
    """Normalises each window by its own statistics, and puts them back on a forecast.

    With `affine`, a weight and a bias for each channel follow the normalisation.
    """

    def __init__(self, channels: int, *, affine: bool = False, eps: float = 1e-5) -> None:
        super().__init__()
        check_int("channels", channels)
        self.eps = eps
        self.weight = nn.Parameter(torch.ones(channels)) if affine else None
        self.bias = nn.Parameter(torch.zeros(channels)) if affine else None

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """`(normalised, mean, std)`, as `ops.instance_norm` gives them."""
        normalised, mean, std = ops.instance_norm(x, mask=mask, eps=self.eps)
        if self.weight is not None and self.bias is not None:
            check_shape("x", x, (*x.shape[:2], len(self.weight)), "[batch, time, channels]")
            normalised = torch.addcmul(self.bias, normalised, self.weight)
        return normalised, mean, std

    def restore(self, y: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """Undo `forward` on a sequence of any length."""
        mean, std = self._without_affine(mean, std)
        return torch.addcmul(mean, y, std)

    def _without_affine(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the scale that undo the weight and the bias too."""
        weight, bias = self.weight, self.bias
        if weight is None or bias is None:
            return mean, std
        std = std / (weight + 1e-10)
        return torch.addcmul(mean, bias, std, value=-1), std
