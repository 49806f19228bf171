"""A convolution over time that keeps the `[batch, time, channels]` layout."""

from torch import Tensor, nn

from tsfast import ops


class TimeConvolution(nn.Conv1d):
    """Pads with zeros to keep the length."""

    def __init__(self, channels: int, maps: int, kernel_size: int = 3, dilation: int = 1) -> None:
        super().__init__(channels, maps, kernel_size, padding="same", dilation=dilation)

    def forward(self, x: Tensor) -> Tensor:
        return ops.time_convolution(x, self.weight, self.bias, dilation=self.dilation[0])
