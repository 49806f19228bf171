"""DLinear (Zeng et al. 2023), the yardstick for the other models."""

import torch
from torch import Tensor

from tsfast import ops
from tsfast._runtime.replay import replayed
from tsfast.models._base import Forecaster
from tsfast.nn import Decomposition
from tsfast.nn.linear import TimeLinear, over_time


class DLinear(Forecaster):
    """One linear map over time for the trend and one for the rest.

    Args:
        window: Of the trend's moving average.
        normalise: Normalise each window by its own statistics, which the paper does not.
    """

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int,
        *,
        window: int = 25,
        normalise: bool = False,
    ) -> None:
        super().__init__(seq_len, pred_len, channels)
        self.normalise = normalise
        self.decomposition = Decomposition(window)
        self.seasonal = TimeLinear(seq_len, pred_len)
        self.trend = TimeLinear(seq_len, pred_len)
        for layer in (self.seasonal, self.trend):
            torch.nn.init.constant_(layer.weight, 1 / seq_len)

    @replayed
    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        x, mean, std = ops.instance_norm(x) if self.normalise else (x, None, None)
        seasonal, trend = self.decomposition(x)
        y = over_time(seasonal, self.seasonal)
        return over_time(trend, self.trend, addend=y, scale=std, shift=mean)
