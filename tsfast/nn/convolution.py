"""A convolution over time that keeps the `[batch, time, channels]` layout."""

import torch.nn.functional as F
from torch import Tensor, nn


class TimeConvolution(nn.Conv1d):
    """Pads with zeros to keep the length."""

    def __init__(self, channels: int, maps: int, kernel_size: int = 3, dilation: int = 1) -> None:
        super().__init__(channels, maps, kernel_size, dilation=dilation)

    def forward(self, x: Tensor) -> Tensor:
        reach = self.dilation[0] * (self.kernel_size[0] - 1)
        # To a 2-d convolution this layout is channels-last, which it takes without a copy.
        y = F.conv2d(
            x.mT[:, :, None],
            self.weight[:, :, None],
            self.bias,
            padding=(0, (reach + 1) // 2),
            dilation=(1, self.dilation[0]),
        )
        return y[:, :, 0, reach % 2 :].mT
