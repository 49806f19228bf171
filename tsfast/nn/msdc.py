"""SCA-Net's multi-scale dilated convolution."""

from collections.abc import Sequence

from torch import Tensor, nn

from tsfast._runtime.checks import check_int, check_number, check_sequence
from tsfast._runtime.seed import rate_in_effect
from tsfast.nn.convolution import TimeConvolution
from tsfast.ops.dropout import KernelMasks
from tsfast.reference.seasonal_block import msdc


class MSDC(nn.Module):
    """Stacked dilated convolutions over time that keep the shape, then GELU and dropout."""

    def __init__(
        self,
        channels: int,
        *,
        kernel_size: int = 3,
        dilations: Sequence[int] = (1, 2, 4),
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        check_int("channels", channels)
        check_int("kernel_size", kernel_size)
        check_number("dropout", dropout, 0, 1)
        for dilation in dilations:
            check_int("each of dilations", dilation)
        self.convolutions = nn.Sequential(
            *(TimeConvolution(channels, channels, kernel_size, dilation) for dilation in dilations)
        )
        self.dropout = dropout

    def forward(self, x: Tensor) -> Tensor:
        check_sequence("x", x)
        rate = rate_in_effect(self.dropout, self.training)
        return msdc(x, [self.convolutions], rate, KernelMasks(x, rate > 0))
