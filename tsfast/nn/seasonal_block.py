"""SCA-Net's attention, convolutions and trend fusion together."""

from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.gate import standing_in, unlike
from tsfast.nn.convolution import TimeConvolution
from tsfast.nn.decomposition import AdaptiveDecomposition, Decomposition
from tsfast.nn.fpca import FPCA
from tsfast.nn.linear import TimeLinear, affine
from tsfast.nn.msdc import MSDC
from tsfast.nn.trend_block import TrendBlock
from tsfast.reference.seasonal_block import refined


def _fused(x: Tensor, split: Any, fpca: Any, msdc: Any, trends: Any) -> Any:
    is_fixed = not unlike(Decomposition, split)
    if reason := (
        ("" if is_fixed else unlike(AdaptiveDecomposition, split))
        or unlike(FPCA, fpca)
        or unlike(MSDC, msdc)
        or unlike(TrendBlock, trends)
        or unlike(nn.Linear, fpca.before, fpca.after)
        or unlike(nn.Sequential, msdc.convolutions)
        or unlike(TimeConvolution, *msdc.convolutions, trends.projection)
        or unlike(TimeLinear, *trends.regressions)
    ):
        return reason
    is_whole = fpca.branches == "corrected" and len(msdc.convolutions) > 0
    if not (is_whole and len(trends.regressions) == 2 and (is_fixed or split.per_sample)):
        return "it is one of the ablations"
    *stack, projection = [
        ops.Convolution(layer.weight, layer.bias, layer.dilation[0])
        for layer in (*msdc.convolutions, trends.projection)
    ]
    first, second = [affine(layer) for layer in trends.regressions]
    weights = ops.SeasonalWeights(
        affine(fpca.before), affine(fpca), affine(fpca.after), (*stack,), first, second, projection
    )
    how = {"window": split.window} if is_fixed else {"frequency": split.frequency}
    return ops.seasonal_block(x, weights, **how, dropout=msdc.dropout, training=msdc.training)


@standing_in("seasonal block", _fused)
def seasonal_block(x: Tensor, split: Any, fpca: Any, msdc: Any, trends: Any) -> tuple[Tensor, Any]:
    """The refined seasonal part, and the fusion of the trends that were taken out of it."""
    return refined(x, [layer for layer in (fpca, msdc) if layer is not None], split, trends)
