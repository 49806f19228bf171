"""SCA-Net's multi-scale dilated convolution."""

from collections.abc import Sequence

from torch import Tensor, nn

from tsfast.nn.convolution import TimeConvolution
from tsfast.ops._checks import check_int, check_sequence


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
        for dilation in dilations:
            check_int("each of dilations", dilation)
        self.convolutions = nn.Sequential(
            *(TimeConvolution(channels, channels, kernel_size, dilation) for dilation in dilations)
        )
        self.activation = nn.GELU()
        self.dropout = nn.Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        check_sequence("x", x)
        return self.dropout(self.activation(self.convolutions(x)))
