"""AdaWaveNet (Yu, Guo and Sano)."""

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.models._attention import EncoderLayer
from tsfast.models._base import Forecaster
from tsfast.nn import Decomposition, GroupedLinear, InstanceNorm, Lifting
from tsfast.nn.interpolation import fill_linearly, upsample_linearly
from tsfast.nn.lifting import extended, padded_length
from tsfast.nn.linear import TimeLinear
from tsfast.ops._checks import check_choice, check_int, check_mask, check_number


class AdaWaveNet(Forecaster):
    """Learned wavelets and channel attention for the seasonal part; grouped linear for the trend.

    Args:
        levels, kernel_size: Of the wavelets. `levels=0` leaves them out.
        form: `"authors"` computes what the authors' code does. `"paper"` has plain filters that
            predict first, and merges with their transposed convolutions.
        d_model, d_ff, heads, layers: Of the attention over channels. `layers=0` leaves it out.
        clusters: Of channels, each with its own map for the trend. See `cluster_channels`.
        normalise_trend: Reversible instance normalisation around that map.
        window: Of the trend's moving average.
        upsample: For super-resolution: the input is every `upsample`-th step of the output.
        interpolate: Learn a correction to linear interpolation, starting from none. For imputation
            and super-resolution, where `pred_len` is `seq_len * upsample`.
    """

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int,
        *,
        levels: int = 4,
        kernel_size: int = 7,
        form: str = "authors",
        d_model: int = 128,
        d_ff: int = 128,
        heads: int = 8,
        layers: int = 2,
        dropout: float = 0.1,
        attention_dropout: float = 0.0,
        clusters: int = 4,
        normalise_trend: bool = True,
        window: int = 24,
        upsample: int = 1,
        interpolate: bool = False,
    ) -> None:
        super().__init__(seq_len, pred_len, channels)
        check_int("levels", levels, least=0, most=seq_len.bit_length())
        check_int("layers", layers, least=0)
        for name, size in dict(d_model=d_model, d_ff=d_ff, heads=heads, upsample=upsample).items():
            check_int(name, size)
        check_number("dropout", dropout, 0, 1)
        check_number("attention_dropout", attention_dropout, 0, 1)
        check_choice("form", form, ("authors", "paper"))
        if d_model % heads:
            raise ValueError(f"heads must divide d_model={d_model}; got {heads}")
        if interpolate and pred_len != seq_len * upsample:
            raise ValueError(f"interpolate needs pred_len={seq_len * upsample}; got {pred_len}")
        self.upsample, self.interpolate, self.dropout = upsample, interpolate, dropout
        self.padded_len = length = padded_length(seq_len, levels)
        self.decomposition = Decomposition(window)
        self.levels = nn.ModuleList(
            _Level(channels, length >> level, kernel_size, form, upsample)
            for level in range(levels)
        )
        coarsest = length >> levels
        self.embedding = nn.Linear(coarsest, d_model)
        self.encoder = nn.Sequential(
            *(EncoderLayer(d_model, d_ff, heads, dropout, attention_dropout) for _ in range(layers))
        )
        self.encoder_norm = nn.LayerNorm(d_model)
        self.unembedding = nn.Linear(d_model, coarsest * upsample)
        self.projection = TimeLinear(seq_len * upsample, pred_len)
        self.trend_norm = InstanceNorm(channels, affine=True) if normalise_trend else None
        self.trend = GroupedLinear(seq_len, pred_len, channels, clusters=clusters)
        if interpolate:
            for parameter in (*self.projection.parameters(), *self.trend.parameters()):
                nn.init.zeros_(parameter)

    def cluster_channels(self, series: Tensor, *, seed: int = 0) -> None:
        """Group the channels by k-means on the training data, `[time, channels]`."""
        self.trend.cluster(series, seed=seed)

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """`mask` is true where `x` is observed. What `x` holds elsewhere is never read."""
        self._check_input(x)
        check_mask(mask, x)
        if self.interpolate and mask is not None:
            x, mask = fill_linearly(x, mask), None
        seasonal, trend = self.decomposition(x, mask=mask)
        seasonal, mean, std = ops.instance_norm(seasonal, mask=mask)
        seasonal = self._seasonal(seasonal)
        if self.trend_norm is None:
            trend = self.trend(trend)
        else:
            trend, trend_mean, trend_std = self.trend_norm(trend, mask=mask)
            if self.interpolate:
                trend = self.trend(trend) * trend_std
            else:
                trend = self.trend_norm.restore(self.trend(trend), trend_mean, trend_std)
        base = upsample_linearly(x, self.upsample) if self.interpolate else mean
        return torch.addcmul(base, seasonal, std) + trend

    def _seasonal(self, x: Tensor) -> Tensor:
        approximation, skips = extended(x, self.padded_len), []
        for level in self.levels:
            approximation, *skip = level(approximation)
            skips.append(skip)
        tokens = self.embedding(approximation.mT.contiguous())
        tokens = self.encoder(ops.dropout(tokens, self.dropout, training=self.training))
        approximation = self.unembedding(self.encoder_norm(tokens)).mT
        for level, (skip, detail) in zip(reversed(self.levels), reversed(skips), strict=True):
            assert isinstance(level, _Level)
            approximation = level.merge(approximation + skip, detail)
        return self.projection(approximation[:, : self.projection.in_features])


class _Level(nn.Module):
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
        approximation, detail = (ops.instance_norm(half)[0] for half in self.analysis(x))
        return approximation, self.skip(approximation), self.detail(detail)

    def merge(self, approximation: Tensor, detail: Tensor) -> Tensor:
        if self.synthesis is None:
            return self.analysis.merge(approximation, detail, transposed=True)
        return self.synthesis.merge(approximation, detail)
