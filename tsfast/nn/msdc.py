"""SCA-Net's multi-scale dilated convolution."""

from collections.abc import Sequence

from torch import Tensor, nn

from tsfast import ops
from tsfast.nn.convolution import TimeConvolution
from tsfast.ops._checks import check_int, check_number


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
        return ops.dropout(self.convolutions(x), self.dropout, training=self.training, gelu=True)
