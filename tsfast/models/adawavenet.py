"""AdaWaveNet (Yu, Guo and Sano)."""

from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast.models._attention import EncoderLayer
from tsfast.models._base import Forecaster
from tsfast.nn import Decomposition, GroupedLinear, InstanceNorm, Lifting
from tsfast.nn._plain import affine, is_plain, may_fuse, through
from tsfast.nn.interpolation import fill_linearly, upsample_linearly
from tsfast.nn.lifting import extended, padded_length
from tsfast.nn.linear import TimeLinear, over_time
from tsfast.ops._checks import check_choice, check_int, check_mask, check_number
from tsfast.ops.dropout import dropout_at_any_size
from tsfast.replay import replayed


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

    @replayed
    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """`mask` is true where `x` is observed. What `x` holds elsewhere is never read."""
        self._check_input(x)
        check_mask(mask, x)
        if self.interpolate and mask is not None:
            x, mask = fill_linearly(x, mask), None
        seasonal, trend = self.decomposition(x, mask=mask)
        seasonal, mean, std = ops.instance_norm(seasonal, mask=mask)
        seasonal = self._seasonal(seasonal)[:, : self.seq_len * self.upsample]
        y = over_time(
            self.projection, seasonal, scale=std, shift=None if self.interpolate else mean
        )
        if self.interpolate:
            y = y + upsample_linearly(x, self.upsample)
        return y + self._trend(trend, mask)

    def _trend(self, x: Tensor, mask: Tensor | None) -> Tensor:
        norm = self.trend_norm
        if norm is None:
            return self.trend(x)
        x, mean, std = norm(x, mask=mask)
        if self.interpolate:
            return over_time(self.trend, x, scale=std)
        if type(norm) is not InstanceNorm:
            return norm.restore(self.trend(x), mean, std)
        mean, std = norm._without_affine(mean, std)
        return over_time(self.trend, x, scale=std, shift=mean)

    def _seasonal(self, x: Tensor) -> Tensor:
        x = extended(x, self.padded_len)
        levels: Any = list(self.levels)
        if may_fuse(x) and (fused := _fused_levels(levels)) is not None:
            splits, merges, (split_order, merge_order) = fused
            x, skips, details = ops.wavelet_analysis(x, splits, update_first=split_order)
            return ops.wavelet_synthesis(
                self._attended(x), skips, details, merges, update_first=merge_order
            )
        kept = []
        for level in levels:
            x, *terms = level(x)
            kept.append(terms)
        x = self._attended(x)
        for level, (skip, detail) in zip(reversed(levels), reversed(kept), strict=True):
            x = level.merge(x + skip, detail)
        return x

    def _attended(self, x: Tensor) -> Tensor:
        """Each channel is a token."""
        tokens = through(x.mT.contiguous(), self.embedding)
        tokens = self.encoder(dropout_at_any_size(tokens, self.dropout, self.training))
        return through(self.encoder_norm(tokens), self.unembedding).mT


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


def _fused_levels(
    levels: list[Any],
) -> tuple[list[ops.WaveletLevel], list[Any], tuple[bool, bool]] | None:
    """The blocks' arguments, and each one's `update_first`. See Note [Standing in for modules]."""
    splits, merges, orders = [], [], []
    for level in levels:
        if not is_plain(level, _Level):
            return None
        children = level._modules
        analysis, own = children["analysis"], children.get("synthesis")
        synthesis = analysis if own is None else own
        skip, detail = affine(children["skip"], TimeLinear), affine(children["detail"], TimeLinear)
        if (
            skip is None
            or detail is None
            or not (is_plain(analysis, Lifting) and is_plain(synthesis, Lifting))
        ):
            return None
        predict, update = analysis._filters()
        splits.append(ops.WaveletLevel(predict, update, skip, detail))
        merges.append(synthesis._filters(transposed=own is None))
        orders.append((analysis.update_first, synthesis.update_first))
    return (
        (splits, merges, orders[0])
        if orders and all(order == orders[0] for order in orders)
        else None
    )
