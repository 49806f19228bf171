"""Seasonal and trend parts, by a fixed window or by each series' own period."""

from torch import Tensor, nn

from tsfast import ops
from tsfast.ops._checks import check_choice, check_int, check_sequence
from tsfast.reference.adaptive_decompose import FREQUENCIES, periods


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
        if self._is_fusable():
            return ops.adaptive_decompose(x, frequency=self.frequency)
        return ops.decompose(x, self.periods(x))

    def _is_fusable(self) -> bool:
        """Whether `ops.adaptive_decompose` would find the same periods."""
        own = type(self).periods is AdaptiveDecomposition.periods and "periods" not in self.__dict__
        return self.per_sample and own

    def extra_repr(self) -> str:
        return f"frequency={self.frequency!r}, per_sample={self.per_sample}"
