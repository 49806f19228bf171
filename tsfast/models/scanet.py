"""SCA-Net (Wang et al. 2025), rebuilt from the paper's prose. docs/models.md lists the choices."""

import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_choice, check_int, check_weight
from tsfast._runtime.replay import replayed
from tsfast.models._base import Forecaster
from tsfast.nn import FPCA, MSDC, AdaptiveDecomposition, Decomposition, TrendBlock
from tsfast.nn.convolution import TimeConvolution
from tsfast.nn.decomposition import split_channels
from tsfast.nn.lifting import extended
from tsfast.nn.linear import TimeLinear, over_time, through
from tsfast.nn.seasonal_block import seasonal_block

CALENDAR_FEATURES = 4


class SCANet(Forecaster):
    """Adaptive decomposition, with spectral attention and dilated convolutions on the seasons.

    Args:
        mode: `"independent"` forecasts each channel alone, from patches. `"mixed"` embeds all the
            channels of a step together.
        patch_len, stride: Of the independent mode's patches.
        calendar: The mixed mode also embeds calendar features. See `forward`.
        frequency, per_sample: See `nn.AdaptiveDecomposition`.
        window: Decompose by this fixed window instead.
        branches, msdc, trend_block: The paper's ablations. `nn.FPCA` explains `branches`.
    """

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int,
        *,
        mode: str = "independent",
        d_model: int = 32,
        heads: int = 4,
        dropout: float = 0.1,
        dilations: tuple[int, ...] = (1, 2, 4),
        patch_len: int = 16,
        stride: int = 8,
        calendar: bool = False,
        frequency: str = "first",
        per_sample: bool = True,
        window: int | None = None,
        branches: str = "corrected",
        msdc: bool = True,
        trend_block: bool = True,
    ) -> None:
        super().__init__(seq_len, pred_len, channels)
        check_choice("mode", mode, ("independent", "mixed"))
        for name, size in dict(d_model=d_model, patch_len=patch_len, stride=stride).items():
            check_int(name, size)
        self.mixed = mode == "mixed"
        if calendar and not self.mixed:
            raise ValueError(f"calendar needs mode='mixed'; got {mode!r}")
        self.decomposition = (
            AdaptiveDecomposition(frequency=frequency, per_sample=per_sample)
            if window is None
            else Decomposition(window)
        )
        self.patch_len, self.stride = min(patch_len, seq_len), stride
        self.embedding: nn.Module
        if self.mixed:
            tokens = seq_len + pred_len
            self.embedding = TimeConvolution(channels, d_model)
            self.head = nn.Linear(d_model, channels)
            trend_sizes = (tokens, pred_len, d_model, channels)
        else:
            tokens = (seq_len - self.patch_len) // stride + 2
            self.embedding = nn.Linear(self.patch_len, d_model)
            self.head = nn.Linear(tokens * d_model, pred_len)
            trend_sizes = (tokens, tokens, d_model, d_model)
        self.calendar = nn.Linear(CALENDAR_FEATURES, d_model, bias=False) if calendar else None
        self.fpca = FPCA(d_model, tokens, heads=heads, branches=branches)
        self.msdc = MSDC(d_model, dilations=dilations, dropout=dropout) if msdc else None
        self.trend_block = TrendBlock(*trend_sizes, trends=1 + msdc) if trend_block else None
        self.regression = TimeLinear(seq_len, pred_len)
        if self.mixed:  # Mixing overfits early, and validates better if it starts from nothing.
            fusion = [] if self.trend_block is None else self.trend_block.projection.parameters()
            for parameter in (*self.head.parameters(), *fusion):
                nn.init.zeros_(parameter)

    @replayed
    def forward(self, x: Tensor, *, calendar: Tensor | None = None) -> Tensor:
        """`calendar` is `[batch, seq_len + pred_len, 4]`, for a model that was built with it."""
        self._check_input(x)
        if (calendar is None) != (self.calendar is None):
            raise ValueError("calendar must be passed exactly when the model has calendar=True")
        x, mean, std = ops.instance_norm(x)
        return (
            self._mixed(x, calendar, mean, std) if self.mixed else self._independent(x, mean, std)
        )

    def _block(self, seasonal: Tensor) -> tuple[Tensor, Tensor | None]:
        return seasonal_block(seasonal, self.decomposition, self.fpca, self.msdc, self.trend_block)

    def _mixed(self, x: Tensor, calendar: Tensor | None, mean: Tensor, std: Tensor) -> Tensor:
        # The paper extends the trend by the input's mean. That is zero here, and adds nothing.
        seasonal, first_trend = self.decomposition(x)
        tokens = self.embedding(F.pad(seasonal, (0, 0, 0, self.pred_len)))
        if self.calendar is not None and calendar is not None:
            shape = (*tokens.shape[:2], CALENDAR_FEATURES)
            check_weight("calendar", calendar, x, shape, "[batch, seq_len + pred_len, 4]")
            tokens = tokens + through(calendar, self.calendar)
        tokens, trend = self._block(tokens)
        y = through(tokens[:, self.seq_len :], self.head)
        y = y if trend is None else y + trend
        return over_time(first_trend, self.regression, addend=y, scale=std, shift=mean)

    def _independent(self, x: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        seasonal, first_trend = split_channels(x, self.decomposition)
        seasonal = extended(seasonal, self.seq_len + self.stride).mT.flatten(0, 1)
        patches = seasonal.unfold(1, self.patch_len, self.stride)
        tokens, trend = self._block(through(patches, self.embedding))
        y = through((tokens if trend is None else tokens + trend).flatten(1), self.head)
        y = y.view(x.shape[0], self.channels, self.pred_len).mT
        return over_time(first_trend, self.regression, addend=y, scale=std, shift=mean)
