"""AdaWaveNet (Yu, Guo and Sano)."""

from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_choice, check_int, check_mask, check_number
from tsfast._runtime.replay import replayed
from tsfast._runtime.seed import rate_in_effect
from tsfast.models._base import Forecaster
from tsfast.nn import Decomposition, GroupedLinear, InstanceNorm
from tsfast.nn.encoder_layer import EncoderLayer
from tsfast.nn.interpolation import fill_linearly, upsample_linearly
from tsfast.nn.lifting import extended, padded_length
from tsfast.nn.linear import TimeLinear, over_time, restored, through
from tsfast.nn.wavelet_levels import Level, through_levels
from tsfast.ops.dropout import KernelMasks

_Level = Level  # Pickles name it here.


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
            Level(channels, length >> level, kernel_size, form, upsample) for level in range(levels)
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
        if mask is not None and self.interpolate:
            self._check_input(x)
            check_mask(mask, x)
            x, mask = fill_linearly(x, mask), None
        return self._one_pass(x, mask)

    @replayed
    def _one_pass(self, x: Tensor, mask: Tensor | None) -> Tensor:
        self._check_input(x)
        seasonal, trend = self.decomposition(x, mask=mask)
        seasonal, mean, std = ops.instance_norm(seasonal, mask=mask)
        seasonal = self._seasonal(seasonal)[:, : self.seq_len * self.upsample]
        shift = None if self.interpolate else mean
        y = over_time(seasonal, self.projection, scale=std, shift=shift)
        if self.interpolate:
            y = y + upsample_linearly(x, self.upsample)
        return y + self._trend(trend, mask)

    def _trend(self, x: Tensor, mask: Tensor | None) -> Tensor:
        if self.trend_norm is None:
            return over_time(x, self.trend)
        x, mean, std = self.trend_norm(x, mask=mask)
        if self.interpolate:
            return over_time(x, self.trend, scale=std)
        return restored(x, self.trend, self.trend_norm, mean=mean, std=std)

    def _seasonal(self, x: Tensor) -> Tensor:
        if len(self.levels) == 0:
            return self._attended(x)
        return through_levels(extended(x, self.padded_len), *self.levels, middle=self._attended)

    def _attended(self, x: Tensor) -> Tensor:
        """Each channel is a token."""
        tokens = through(x.mT.contiguous(), self.embedding)
        rate = rate_in_effect(self.dropout, self.training)
        tokens = self.encoder(KernelMasks(tokens, rate > 0).drop(tokens, rate))
        return through(self.encoder_norm(tokens), self.unembedding).mT
