"""Seasonal and trend parts, by a fixed window or by each series' own period."""

from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_choice, check_int, check_sequence
from tsfast._runtime.gate import standing_in, unlike
from tsfast.reference.adaptive_decompose import FREQUENCIES, each_channel, periods


class Decomposition(nn.Module):
    """`(seasonal, trend)` by a moving average over `window` steps. See `ops.decompose`."""

    def __init__(self, window: int = 25) -> None:
        super().__init__()
        check_int("window", window)
        self.window = window

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return ops.decompose(x, self.window, mask=mask)

    def extra_repr(self) -> str:
        return str(self.window)


class AdaptiveDecomposition(nn.Module):
    """`(seasonal, trend)` by a moving average over the strongest period, as in SCA-Net.

    Args:
        frequency: Use the `"first"`, `"second"` or `"third"` strongest frequency, or the `"mean"`
            of those three periods.
        per_sample: Each sample has its own period. Otherwise the batch shares one, and a sample's
            result depends on the others.
    """

    def __init__(self, *, frequency: str = "first", per_sample: bool = True) -> None:
        super().__init__()
        check_choice("frequency", frequency, FREQUENCIES)
        self.frequency, self.per_sample = frequency, per_sample

    def periods(self, x: Tensor) -> Tensor:
        """`[batch]`. A series without any variation has its whole length as its period."""
        check_sequence("x", x)
        return periods(x, self.frequency, self.per_sample)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _by_periods(x, self)

    def extra_repr(self) -> str:
        return f"frequency={self.frequency!r}, per_sample={self.per_sample}"


def _fused(x: Tensor, layer: Any, per_channel: bool = False) -> Any:
    if reason := unlike(AdaptiveDecomposition, layer):
        return reason
    check_sequence("x", x)
    if layer.per_sample or x.shape[0] == 0:
        return ops.adaptive_decompose(x, frequency=layer.frequency, per_channel=per_channel)
    as_one = x.transpose(0, 1).flatten(1)[None]
    seasonal, trend = (
        part[0].unflatten(1, x.shape[::2]).transpose(0, 1).contiguous()
        for part in ops.adaptive_decompose(as_one, frequency=layer.frequency)
    )
    return seasonal, trend


@standing_in("adaptive decomposition", _fused)
def _by_periods(x: Tensor, layer: AdaptiveDecomposition) -> tuple[Tensor, Tensor]:
    return ops.decompose(x, layer.periods(x))


def _fused_channels(x: Tensor, layer: Any) -> Any:
    return _fused(x, layer, True) if unlike(Decomposition, layer) else layer(x)


@standing_in("decomposition of each channel", _fused_channels)
def split_channels(x: Tensor, layer: nn.Module) -> tuple[Tensor, Tensor]:
    return each_channel(x, layer)
