"""AdaWaveNet's wavelet levels, down and up again."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.gate import standing_in, unlike
from tsfast.nn.lifting import Lifting
from tsfast.nn.linear import TimeLinear, affine
from tsfast.reference.wavelets import analysed, one_level, synthesised


class Level(nn.Module):
    def __init__(self, channels: int, length: int, taps: int, form: str, upsample: int) -> None:
        super().__init__()
        authors = form == "authors"
        self.analysis = Lifting(
            channels,
            kernel_size=taps,
            filters="normalised" if authors else "tanh",
            update_first=authors,
            length=length,
        )
        self.skip = TimeLinear(length // 2, length // 2 * upsample)
        self.detail = TimeLinear(length // 2, length // 2 * upsample)
        self.synthesis = (
            Lifting(channels, kernel_size=taps, filters="two-layer") if authors else None
        )

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next level's input, and the two terms that `merge` will need."""
        return one_level(x, self.analysis, ops.instance_norm, self.skip, self.detail)

    def merge(self, approximation: Tensor, detail: Tensor) -> Tensor:
        if self.synthesis is None:
            return self.analysis.merge(approximation, detail, transposed=True)
        return self.synthesis.merge(approximation, detail)


def _fused(x: Tensor, *levels: Any, middle: Callable[[Tensor], Tensor]) -> Tensor | str:
    splits, merges, orders = [], [], []
    for level in levels:
        if reason := unlike(Level, level):
            return reason
        down, own, skip, detail = level.analysis, level.synthesis, level.skip, level.detail
        up = down if own is None else own
        if reason := unlike(Lifting, down, up) or unlike(TimeLinear, skip, detail):
            return reason
        predict, update = down._filters()
        splits.append(ops.WaveletLevel(predict, update, affine(skip), affine(detail)))
        merges.append(up._filters(transposed=own is None))
        orders.append((down.update_first, up.update_first))
    if any(order != orders[0] for order in orders):
        return "its levels differ in update_first"
    x, skips, details = ops.wavelet_analysis(x, splits, update_first=orders[0][0])
    return ops.wavelet_synthesis(middle(x), skips, details, merges, update_first=orders[0][1])


@standing_in("wavelet levels", _fused)
def through_levels(x: Tensor, *levels: Any, middle: Callable[[Tensor], Tensor]) -> Tensor:
    """`middle` acts on the coarsest approximation."""
    x, skips, details = analysed(x, levels)
    return synthesised(middle(x), skips, details, [level.merge for level in levels])
