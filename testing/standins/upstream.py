"""Stand-ins for upstream code that no package ships. Golden files vouch for them."""

import torch
import torch.nn.functional as F
from torch import nn


def holder(**children):
    module = nn.Module()
    for name, child in children.items():
        module.add_module(name, child)
    return module


def repeat_last(x):
    return torch.cat([x, x[:, -1:]], dim=1)


class TslibTree(nn.Module):
    def __init__(self, d_model, current_level, kernel_size=5, dropout=0.0):
        super().__init__()

        def branch():
            return nn.Sequential(
                nn.ReplicationPad1d((kernel_size - 1, kernel_size - 1)),
                nn.Conv1d(d_model, d_model, kernel_size),
                nn.LeakyReLU(0.01),
                nn.Dropout(dropout),
                nn.Conv1d(d_model, d_model, kernel_size),
                nn.Tanh(),
            )

        names = ("modules_even", "modules_odd", "interactor_even", "interactor_odd")
        self.current_level = current_level
        self.working_block = holder(**{name: holder(causal_conv=branch()) for name in names})
        if current_level:
            self.SCINet_Tree_odd = TslibTree(d_model, current_level - 1, kernel_size, dropout)
            self.SCINet_Tree_even = TslibTree(d_model, current_level - 1, kernel_size, dropout)

    def forward(self, x):
        def branch(name, v):
            return getattr(self.working_block, name).causal_conv(v.transpose(1, 2)).transpose(1, 2)

        length = x.shape[1]
        x = repeat_last(x) if length % 2 else x
        e, o = x[:, 0::2], x[:, 1::2]
        c, d = e * branch("modules_even", o).exp(), o * branch("modules_odd", e).exp()
        even = c + branch("interactor_even", d)
        odd = (d - branch("interactor_odd", c))[:, : length // 2]
        if self.current_level:
            even, odd = self.SCINet_Tree_even(even), self.SCINet_Tree_odd(odd)
        y = x.new_empty(len(x), length, x.shape[2])
        y[:, 0::2], y[:, 1::2] = even, odd
        return y


class MovingAverage(nn.Module):
    def __init__(self, kernel_size):
        super().__init__()
        self.kernel_size = kernel_size
        self.avg = nn.AvgPool1d(kernel_size, stride=1)

    def forward(self, x):
        sides = (self.kernel_size // 2, (self.kernel_size - 1) // 2)
        return self.avg(F.pad(x, sides, mode="replicate"))


class SeriesDecomp(nn.Module):
    def __init__(self, kernel_size, time_is_last):
        super().__init__()
        self.moving_avg, self.time_is_last = MovingAverage(kernel_size), time_is_last

    def forward(self, x):
        trend = (
            self.moving_avg(x)
            if self.time_is_last
            else self.moving_avg(x.transpose(1, 2)).transpose(1, 2)
        )
        return x - trend, trend


class LiftingScheme(nn.Module):
    def __init__(self, channels, taps, length=None, modified=True):
        super().__init__()

        def layers():
            pad = nn.ReflectionPad1d((taps // 2, (taps - 1) // 2))
            if length:
                first = nn.Conv1d(channels, channels, taps, groups=channels)
                return nn.Sequential(pad, first, nn.GELU(), nn.LayerNorm([channels, length // 2]))
            first = nn.Conv1d(channels, 2 * channels, taps, groups=channels)
            second = nn.Conv1d(2 * channels, channels, 1, groups=channels)
            return nn.Sequential(pad, first, nn.Tanh(), second, nn.Tanh())

        self.P, self.U, self.modified = layers(), layers(), modified

    def forward(self, x):
        even, odd = x[..., 0::2], x[..., 1::2]
        if self.modified:
            c = even + self.U(odd)
            return c, odd - self.P(c)
        d = odd - self.P(even)
        return even + self.U(d), d


class InverseLiftingScheme(nn.Module):
    def __init__(self, channels, taps):
        super().__init__()
        self.wavelet = LiftingScheme(channels, taps)

    def forward(self, c, d):
        even = c - self.wavelet.U(d)
        return torch.stack([even, d + self.wavelet.P(even)], dim=-1).flatten(2)


class WaveletBlock(nn.Module):
    def __init__(self, *sizes):
        super().__init__()
        self.wavelet = LiftingScheme(*sizes)

    def forward(self, x):
        return self.wavelet(x)


class _Transposed(nn.Module):
    """Puts a stand-in, which takes `[batch, channels, time]`, where a native module was."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x, mask=None):
        return tuple(part.transpose(1, 2) for part in self.inner(x.transpose(1, 2)))

    def merge(self, approximation, detail):
        return self.inner(approximation.transpose(1, 2), detail.transpose(1, 2)).transpose(1, 2)


def with_upstream_parts(model, golden):
    """Give a native AdaWaveNet the stand-ins. Returns the golden gradients, by their new names."""
    channels, taps = model.channels, golden.config["lifting_kernel_size"]
    model.decomposition = _Transposed(SeriesDecomp(24, time_is_last=True))
    grads = {}
    for i, level in enumerate(model.levels):
        level.analysis = _Transposed(WaveletBlock(channels, taps, model.seq_len >> i))
        level.synthesis = _Transposed(InverseLiftingScheme(channels, taps))
        for name, prefix in (
            ("analysis", f"encoder_levels.encoder_level_{i}."),
            ("synthesis", f"decoder_levels.decoder_level_{i}.inverse_wavelet."),
        ):
            part = getattr(level, name).inner
            part.load_state_dict({key: golden.state[prefix + key] for key in part.state_dict()})
            grads |= {
                f"levels.{i}.{name}.inner.{k}": golden.grads[prefix + k] for k in part.state_dict()
            }
    return grads


class PoolingDecomp(nn.Module):
    """As in darts: only the pooling layer knows the window, and an even one leans ahead."""

    class Average(nn.Module):
        def __init__(self, window):
            super().__init__()
            self.sides, self.avg = ((window - 1) // 2, window // 2), nn.AvgPool1d(window, stride=1)

        def forward(self, x):
            return self.avg(F.pad(x.transpose(1, 2), self.sides, mode="replicate")).transpose(1, 2)

    def __init__(self, window):
        super().__init__()
        self.moving_avg = self.Average(window)

    def forward(self, x):
        trend = self.moving_avg(x)
        return x - trend, trend


class MultiDecomp(nn.Module):
    def __init__(self, *windows):
        super().__init__()
        self.series_decomp = [SeriesDecomp(window, time_is_last=False) for window in windows]

    def forward(self, x):
        seasonals, trends = zip(*[decomp(x) for decomp in self.series_decomp], strict=True)
        return sum(seasonals) / len(seasonals), sum(trends) / len(trends)


class AdpWaveletBlock(nn.Module):
    def __init__(self, channels, taps, length, regularisation=0.01):
        super().__init__()
        self.regu_details = self.regu_approx = regularisation
        self.wavelet = LiftingScheme(channels, taps, length)
        self.norm_x, self.norm_d = nn.InstanceNorm1d(channels), nn.InstanceNorm1d(channels)

    def forward(self, x):
        c, d = self.wavelet(x)
        return self.norm_x(c), self.penalty(x, c, d), self.norm_d(d)

    def penalty(self, x, c, d):
        if not self.regu_details:
            return None
        return self.regu_details * d.abs().mean() + self.regu_approx * c.mean().dist(x.mean())


class ClusteredLinear(nn.Module):
    def __init__(self, clusters, inputs, outputs):
        super().__init__()
        layers = {str(cluster): nn.Linear(inputs, outputs) for cluster in range(clusters)}
        self.linear_layers = nn.ModuleDict(layers)

    def forward(self, x, clusters):
        rows = [self.linear_layers[str(k.item())](x[:, c]) for c, k in enumerate(clusters)]
        return torch.stack(rows, dim=1)


class RevIN(nn.Module):
    def __init__(self, channels, affine=True, subtract_last=False, detaches=True):
        super().__init__()
        self.eps, self.affine = 1e-5, affine
        self.subtract_last, self.detaches = subtract_last, detaches
        if affine:
            self.affine_weight = nn.Parameter(0.5 + torch.rand(channels))
            self.affine_bias = nn.Parameter(torch.randn(channels))

    def forward(self, x, mode):
        if mode == "denorm":
            if self.affine:
                x = (x - self.affine_bias) / (self.affine_weight + self.eps**2)
            return x * self.stdev + (self.last if self.subtract_last else self.mean)
        source = x.detach() if self.detaches else x
        self.stdev = (source.var(1, keepdim=True, correction=0) + self.eps).sqrt()
        if self.subtract_last:
            self.last = x[:, -1:]
        else:
            self.mean = source.mean(1, keepdim=True)
        x = (x - (self.last if self.subtract_last else self.mean)) / self.stdev
        return x * self.affine_weight + self.affine_bias if self.affine else x


class FullAttention(nn.Module):
    def __init__(self, dropout, mask_flag=False, scale=None, output_attention=False):
        super().__init__()
        self.mask_flag, self.scale, self.output_attention = mask_flag, scale, output_attention
        self.dropout = nn.Dropout(dropout)

    def forward(self, queries, keys, values, attn_mask, tau=None, delta=None):
        logits = self.logits(queries, keys, tau) * (self.scale or queries.shape[3] ** -0.5)
        if self.mask_flag:
            later = torch.ones(logits.shape[2:], device=logits.device).triu(1) == 1
            logits = logits.masked_fill(later if attn_mask is None else attn_mask, -torch.inf)
        weights = self.dropout(logits.softmax(-1))
        attended = torch.einsum("bhqk,bkhw->bqhw", weights, values).contiguous()
        return attended, weights if self.output_attention else None

    def logits(self, queries, keys, tau):
        return torch.einsum("bqhw,bkhw->bhqk", queries, keys)


class AttentionLayer(nn.Module):
    def __init__(self, inner, width, heads):
        super().__init__()
        self.inner_attention, self.n_heads = inner, heads
        for name in ("query", "key", "value", "out"):
            self.add_module(f"{name}_projection", nn.Linear(width, width))

    def forward(self, x, attn_mask, tau, delta):
        layers = self.query_projection, self.key_projection, self.value_projection
        parts = [layer(x).unflatten(2, (self.n_heads, -1)) for layer in layers]
        attended, weights = self.inner_attention(*parts, attn_mask, tau=tau, delta=delta)
        return self.out_projection(attended.flatten(2)), weights


class EncoderLayer(nn.Module):
    def __init__(
        self, width, hidden, heads, dropout=0.1, activation=F.gelu, inner=FullAttention, **options
    ):
        super().__init__()
        self.attention = AttentionLayer(inner(dropout, **options), width, heads)
        self.conv1, self.conv2 = nn.Conv1d(width, hidden, 1), nn.Conv1d(hidden, width, 1)
        self.norm1, self.norm2 = nn.LayerNorm(width), nn.LayerNorm(width)
        self.dropout, self.activation = nn.Dropout(dropout), activation

    def forward(self, x, attn_mask=None, tau=None, delta=None):
        attended, weights = self.attention(x, attn_mask, tau, delta)
        x = self.norm1(x + self.dropout(attended))
        return self.norm2(x + self.feed_forward(x)), weights

    def feed_forward(self, x):
        return self.dropout(
            self.conv2(self.dropout(self.activation(self.conv1(x.transpose(1, 2))))).transpose(1, 2)
        )


class FlatDecomp(nn.Module):
    """Of `[batch, time]`, as in neuralforecast's linear models."""

    def __init__(self, window):
        super().__init__()
        self.moving_avg, self.side = nn.AvgPool1d(window, 1), window // 2

    def forward(self, x):
        first, last = x[:, :1].repeat(1, self.side), x[:, -1:].repeat(1, self.side)
        trend = self.moving_avg(torch.cat([first, x, last], dim=1))
        return x - trend, trend
