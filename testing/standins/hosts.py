"""Whole models with the structure of other people's, from `[batch, time, channels]` to the same."""

import torch
import torch.nn.functional as F
from torch import nn

from standins import upstream
from standins.upstream import holder


def standardised(x):
    mean = x.mean(1, keepdim=True).detach()
    std = ((x - mean).var(1, keepdim=True, correction=0) + 1e-5).sqrt()
    return (x - mean) / std, mean, std


class Encoder(nn.Module):
    def __init__(self, width, hidden, heads, layers):
        super().__init__()
        stack = [upstream.EncoderLayer(width, hidden, heads) for _ in range(layers)]
        self.attn_layers, self.norm = nn.ModuleList(stack), nn.LayerNorm(width)

    def forward(self, x):
        for layer in self.attn_layers:
            x, _ = layer(x, attn_mask=None, tau=None, delta=None)
        return self.norm(x)


class AdaWaveNet(nn.Module):
    """It has the authors' `state_dict`."""

    def __init__(self, steps, horizon, channels, levels=3, clusters=4, encoder=(512, 512, 8, 3)):
        super().__init__()
        halves, width = [steps >> (i + 1) for i in range(levels)], encoder[0]

        def each_level(name, make):
            return holder(**{f"{name}_level_{i}": make(half) for i, half in enumerate(halves)})

        self.register_buffer("clusters", torch.arange(channels) % clusters)
        self.series_decomp = upstream.SeriesDecomp(24, time_is_last=True)
        self.rev_seasonal, self.rev_trend = upstream.RevIN(channels), upstream.RevIN(channels)
        self.trend_linear = upstream.ClusteredLinear(clusters, steps, horizon)
        self.encoder_levels = each_level(
            "encoder", lambda half: upstream.AdpWaveletBlock(channels, 7, 2 * half)
        )
        for name in ("linear_levels", "coef_linear_levels", "coef_dec_levels"):
            self.add_module(name, each_level("linear", lambda n: nn.Sequential(nn.Linear(n, n))))
        self.decoder_levels = each_level(
            "decoder", lambda _: holder(inverse_wavelet=upstream.InverseLiftingScheme(channels, 7))
        )
        self.enc_embedding = holder(
            value_embedding=nn.Linear(halves[-1], width), dropout=nn.Dropout(0.1)
        )
        self.encoder = Encoder(*encoder)
        self.lowrank_projection = nn.Linear(width, halves[-1])
        self.projection = nn.Linear(steps, horizon)

    def forward(self, x):
        seasonal, trend = self.series_decomp(x.mT)
        a, mean, std = standardised(seasonal.mT)
        a, skips = a.mT, []
        parts = (
            self.encoder_levels,
            self.linear_levels,
            self.coef_linear_levels,
            self.coef_dec_levels,
        )
        for block, skip, first, second in zip(*(part.children() for part in parts), strict=True):
            a, _, detail = block(a)
            skips.append((skip(a), first(detail) + second(detail)))
        tokens = self.enc_embedding.dropout(self.enc_embedding.value_embedding(a))
        a = self.lowrank_projection(self.encoder(tokens))
        for level, (skip, detail) in [*zip(self.decoder_levels.children(), skips, strict=True)][
            ::-1
        ]:
            a = level.inverse_wavelet(a + skip, detail)
        trend = self.trend_linear(self.rev_trend(trend.mT, "norm").mT, self.clusters)
        return self.projection(a).mT * std + mean + self.rev_trend(trend.mT, "denorm")


class ITransformer(nn.Module):
    """Each channel is a token, and so is each of four calendar features."""

    def __init__(self, steps, horizon):
        super().__init__()
        self.register_buffer("calendar", torch.rand(1, steps, 4))
        self.embedding = nn.Sequential(nn.Linear(steps, 128), nn.Dropout(0.1))
        self.encoder, self.projection = Encoder(128, 128, 8, 2), nn.Linear(128, horizon)

    def forward(self, x):
        x, mean, std = standardised(x)
        tokens = self.embedding(torch.cat([x, self.calendar.expand(len(x), -1, -1)], dim=2).mT)
        return self.projection(self.encoder(tokens)).mT[..., : x.shape[2]] * std + mean


class PatchTST(nn.Module):
    def __init__(self, steps, horizon):
        super().__init__()
        self.register_buffer("positions", torch.randn(steps // 8, 16))
        self.embedding, self.dropout = nn.Linear(16, 16, bias=False), nn.Dropout(0.1)
        self.encoder = Encoder(16, 128, 4, 3)
        self.head = nn.Sequential(nn.Linear(16 * (steps // 8), horizon), nn.Dropout(0.1))

    def forward(self, x):
        x, mean, std = standardised(x)
        patches = F.pad(x.mT, (0, 8), mode="replicate").unfold(2, 16, 8).flatten(0, 1)
        tokens = self.encoder(self.dropout(self.embedding(patches) + self.positions))
        return self.head(tokens.mT.flatten(1)).unflatten(0, (len(x), -1)).mT * std + mean


class TslibSCINet(nn.Module):
    def __init__(self, steps, horizon, channels):
        super().__init__()
        self.tree = upstream.TslibTree(channels, 3, dropout=0.1)
        self.projection = nn.Conv1d(steps, horizon, 1, bias=False)

    def forward(self, x):
        x, mean, std = standardised(x)
        return self.projection(self.tree(x) + x) * std + mean


class PypotsSCINet(nn.Module):
    def __init__(self, steps, horizon, channels):
        from pypots.nn.modules.scinet import BackboneSCINet

        super().__init__()
        self.backbone = BackboneSCINet(horizon, steps, channels, 4, 1, 3, 1, 1, dropout=0.25)

    def forward(self, x):
        return self.backbone(x)[0]


class ShuffledDLinear(nn.Module):
    def __init__(self, steps, horizon):
        from S3 import S3

        super().__init__()
        self.s3 = S3(3, 4, segment_multiplier=2)
        self.decomposition = upstream.SeriesDecomp(25, time_is_last=False)
        self.seasonal, self.trend = nn.Linear(steps, horizon), nn.Linear(steps, horizon)

    def forward(self, x):
        seasonal, trend = self.decomposition(self.s3(x))
        return (self.seasonal(seasonal.mT) + self.trend(trend.mT)).mT


# On ETTh1's 96 steps and 7 channels: how to make each, and its batch.
HOSTS = {
    "PyPOTS's SCINet": (lambda: PypotsSCINet(96, 48, 7), 16),
    "Time-Series-Library's SCINet": (lambda: TslibSCINet(96, 96, 7), 16),
    "S3 before DLinear": (lambda: ShuffledDLinear(96, 96), 32),
    "the authors' AdaWaveNet": (lambda: AdaWaveNet(96, 96, 7), 16),
    "iTransformer": (lambda: ITransformer(96, 96), 32),
    "PatchTST": (lambda: PatchTST(96, 96), 32),
}
