"""SCA-Net's trend fusion block."""

from functools import partial

from torch import Tensor, nn

from tsfast._runtime.checks import check_int
from tsfast.nn.convolution import TimeConvolution
from tsfast.nn.linear import TimeLinear, over_time
from tsfast.reference.seasonal_block import fusion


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
        maps = [partial(_mapped, layer) for layer in self.regressions]
        return fusion(trends, maps, self.projection)


def _mapped(layer: nn.Module, x: Tensor, addend: Tensor | None) -> Tensor:
    return over_time(x, layer, addend=addend)
