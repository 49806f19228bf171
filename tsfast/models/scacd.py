"""SCACD (Wang et al.): a forecaster that draws from learned covariances."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_choice, check_int
from tsfast._runtime.replay import replayed
from tsfast.models._base import Forecaster
from tsfast.nn.linear import through
from tsfast.nn.step_attention import StepAttention, with_attention

_StepAttention = StepAttention  # Pickles name it here.
_LEAST_VARIANCE = 1e-4


class SCACD(Forecaster):
    """Draws the next latent state, and from it the next window, of each channel on its own.

    In eval mode, calling it gives the forecast without noise. In training mode it gives one draw
    with the mean of `draws` noises, which is the paper's mean of that many draws.

    Args:
        window: The length of the two sub-windows, at the input's start and end. By default they are
            `pred_len` apart, or closer if the input is too short for that.
        latent, hidden: The size of the state, and the width of the MLPs.
        draws: How many a training step takes.
        learn_diagonal: Learn both covariances' diagonals. The authors' code adds the identity.
        covariance: `"independent"` keeps only the variances, as in the paper's ablation.
        attention: End with one residual attention layer over the window's steps.

    Attributes:
        spread: A factor on the noise of `sample`. It starts at 1, and `tsfast.fit` calibrates it.
    """

    spread: Tensor

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int,
        *,
        window: int | None = None,
        latent: int = 16,
        hidden: int = 128,
        draws: int = 5,
        learn_diagonal: bool = True,
        covariance: str = "full",
        attention: bool = True,
    ) -> None:
        super().__init__(seq_len, pred_len, channels)
        if window is None:
            window = max(seq_len - pred_len, min(pred_len, 3 * seq_len // 4), 1)
        check_int("window", window, most=seq_len)
        for name, size in dict(latent=latent, hidden=hidden, draws=draws).items():
            check_int(name, size)
        check_choice("covariance", covariance, ("full", "independent"))
        self.window, self.latent, self.draws = window, latent, draws
        self.independent = covariance == "independent"
        self.steps = steps = max(window, pred_len)
        self.encode = _mlp(window, hidden, latent)
        self.encode_mean = _mlp(window, hidden, latent)
        self.encode_spread = nn.Linear(latent, latent, bias=False)
        self.next_mean = nn.Linear(2 * latent, latent)  # A convolution of two taps over two states.
        self.next_factor = nn.Parameter(torch.tensor([0.5, 0.5, 0.0]))
        self.decode = _mlp(latent, hidden, steps)
        self.decode_mean = _mlp(steps, hidden, steps)
        self.decode_spread = nn.Linear(steps, steps, bias=False)
        self.latent_diagonal = nn.Parameter(torch.full((latent,), -3.0)) if learn_diagonal else None
        self.step_diagonal = nn.Parameter(torch.zeros(steps)) if learn_diagonal else None
        self.attention = StepAttention(steps, pred_len) if attention else None
        self.register_buffer("spread", torch.ones(()))

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        if not self.training:
            return self._forecast(x, None)
        noise = torch.randn(self._noise_shape(x, 1), device=x.device, dtype=x.dtype)
        return self._forecast(x, noise / self.draws**0.5).squeeze(1)

    def sample(self, x: Tensor, num_samples: int, *, seed: int | None = None) -> Tensor:
        """Draw forecasts, `[batch, num_samples, pred_len, channels]`.

        With `seed`, every window gets the same noise, from a generator of its own. A window's draws
        then repeat, whatever its batch.
        """
        self._check_input(x)
        check_int("num_samples", num_samples)
        shape = self._noise_shape(x, num_samples)
        if seed is None:
            noise = torch.randn(shape, device=x.device, dtype=x.dtype)
        else:
            noise = torch.randn(shape[1:], generator=torch.Generator().manual_seed(seed)).to(x)
        return self._forecast(x, (self.spread * noise).expand(shape))

    def _noise_shape(self, x: Tensor, draws: int) -> tuple[int, ...]:
        return (x.shape[0], self.channels, draws, self.latent + self.steps)

    @replayed
    def _forecast(self, x: Tensor, noise: Tensor | None) -> Tensor:
        """With noise, the result has an axis of draws."""
        x, mean, std = ops.instance_norm(x)
        series, gap = x.mT.flatten(0, 1), self.seq_len - self.window
        windows = series.unfold(1, self.window, gap) if gap else series[:, None].expand(-1, 2, -1)
        means = through(windows, self.encode_mean)
        if noise is None:
            pairs = means.reshape(-1, 1, 2 * self.latent)
            y = centre = through(pairs, self.next_mean, self.decode, self.decode_mean)
        else:
            centre, y = self._drawn(windows, means, noise.flatten(0, 1))
        y = self._attended(centre, y).unflatten(0, (x.shape[0], self.channels)).permute(0, 2, 3, 1)
        if noise is None:
            return torch.addcmul(mean, y.squeeze(1), std)
        return torch.addcmul(mean.unsqueeze(1), y, std.unsqueeze(1))

    def _drawn(self, windows: Tensor, means: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The forecast without noise, `[series, 1, steps]`, and the draws."""
        state_noise, step_noise = noise.split([self.latent, self.steps], dim=-1)
        state = through(means.flatten(1), self.next_mean)
        u = through(through(windows, self.encode) - means, self.encode_spread)
        shares, constant = self.next_factor.unsqueeze(1).split([2, 1])
        factor = torch.baddbmm(constant, (u * shares).mT, u)
        # A draw without noise is the state itself, so it goes through the decoders with the others.
        states = self._draw(state, factor, F.pad(state_noise, (0, 0, 1, 0)), self.latent_diagonal)
        hidden, sizes = through(states, self.decode), [1, noise.shape[1]]
        decoded = through(hidden, self.decode_mean)
        centre, y = decoded.split(sizes, dim=1)
        factor = through((hidden - decoded).split(sizes, dim=1)[1], self.decode_spread).unsqueeze(
            -1
        )
        return centre, self._draw(y, factor, step_noise.unsqueeze(2), self.step_diagonal).squeeze(2)

    def _attended(self, centre: Tensor, draws: Tensor) -> Tensor:
        if self.attention is None:
            return draws[..., -self.pred_len :]
        return with_attention(draws, self.attention, centre=centre, outputs=self.pred_len)

    def _draw(self, mean: Tensor, factor: Tensor, noise: Tensor, raw: Tensor | None) -> Tensor:
        diag = 1.0 if raw is None else F.softplus(raw) + _LEAST_VARIANCE
        if self.independent:
            return (
                mean[..., None, :] + noise * (factor.square().sum(-1) + diag).sqrt()[..., None, :]
            )
        return ops.cholesky_sample(mean, factor, noise, diag=diag)


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Linear(inputs, hidden), nn.GELU(), nn.Linear(hidden, hidden), nn.GELU()),
        nn.Linear(hidden, outputs),
    )
