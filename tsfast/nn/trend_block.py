"""SCA-Net's trend fusion block."""

from torch import Tensor, nn

from tsfast.nn.convolution import TimeConvolution
from tsfast.nn.linear import TimeLinear
from tsfast.ops._checks import check_int


class TrendBlock(nn.Module):
    """A linear map over time for each of several trends, then a convolution of their sum."""

    def __init__(
        self,
        in_steps: int,
        out_steps: int,
        in_channels: int,
        out_channels: int,
        *,
        trends: int = 2,
    ) -> None:
        super().__init__()
        check_int("in_steps", in_steps)
        check_int("out_steps", out_steps)
        check_int("trends", trends)
        self.regressions = nn.ModuleList(TimeLinear(in_steps, out_steps) for _ in range(trends))
        self.projection = TimeConvolution(in_channels, out_channels)

    def forward(self, *trends: Tensor) -> Tensor:
        """From `[batch, in_steps, in_channels]` each, to `[batch, out_steps, out_channels]`."""
        if len(trends) != len(self.regressions):
            raise ValueError(f"the block takes {len(self.regressions)} trends; got {len(trends)}")
        first, *rest = (layer(t) for layer, t in zip(self.regressions, trends, strict=True))
        return self.projection(sum(rest, start=first))
