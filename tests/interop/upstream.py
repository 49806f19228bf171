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
    def __init__(self, d_model, current_level, kernel_size=5):
        super().__init__()

        def branch():
            return nn.Sequential(
                nn.ReplicationPad1d((kernel_size - 1, kernel_size - 1)),
                nn.Conv1d(d_model, d_model, kernel_size),
                nn.LeakyReLU(0.01, inplace=True),
                nn.Dropout(0.0),
                nn.Conv1d(d_model, d_model, kernel_size),
                nn.Tanh(),
            )

        names = ("modules_even", "modules_odd", "interactor_even", "interactor_odd")
        self.current_level = current_level
        self.working_block = holder(**{name: holder(causal_conv=branch()) for name in names})
        if current_level:
            self.SCINet_Tree_odd = TslibTree(d_model, current_level - 1, kernel_size)
            self.SCINet_Tree_even = TslibTree(d_model, current_level - 1, kernel_size)

    def forward(self, x):
        def branch(name, v):
            return getattr(self.working_block, name).causal_conv(v.mT).mT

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
        trend = self.moving_avg(x) if self.time_is_last else self.moving_avg(x.mT).mT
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
        return tuple(part.mT for part in self.inner(x.mT))

    def merge(self, approximation, detail):
        return self.inner(approximation.mT, detail.mT).mT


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
