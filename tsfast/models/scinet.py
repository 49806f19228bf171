"""SCINet (Liu et al. 2022)."""

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_int, check_number
from tsfast._runtime.replay import replayed
from tsfast.models._base import Forecaster
from tsfast.nn import SCITree
from tsfast.nn.linear import TimeLinear, over_time
from tsfast.reference.time_linear import rescaled


class SCINet(Forecaster):
    """Stacks of `decoder(tree(x) + x)`. `ops.sci_tree` explains the tree's arguments.

    Args:
        hidden_ratio: The hidden channels of a branch, as a multiple of `channels`.
        concat_len: A later stack reads this many of the input's last steps, and then the forecast
            of the stack before it. 0 means all. The default is `seq_len - pred_len`, if positive.
        normalise: Normalise each window by its own statistics, and undo that on the forecast.
        position_encoding: Add sinusoids to the input.
        single_step: Forecast step `pred_len` alone, as `[batch, 1, channels]`.
        shared_weights, residual, decoder: With `coupling="none"`, the paper's ablations. Without a
            decoder, the forecast is the last steps of the tree's output.
    """

    positions: Tensor | None

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int,
        *,
        levels: int = 3,
        stacks: int = 1,
        hidden_ratio: float = 4.0,
        kernel_sizes: tuple[int, int] = (5, 3),
        groups: int = 1,
        dropout: float = 0.5,
        coupling: str = "affine",
        signs: tuple[int, int] = (1, -1),
        concat_len: int | None = None,
        normalise: bool = True,
        position_encoding: bool = False,
        single_step: bool = False,
        shared_weights: bool = False,
        residual: bool = True,
        decoder: bool = True,
    ) -> None:
        super().__init__(seq_len, pred_len, channels)
        check_int("levels", levels)
        check_int("stacks", stacks)
        check_number("hidden_ratio", hidden_ratio, 0, 1e4, above=True)
        if concat_len is None:
            concat_len = max(seq_len - pred_len, 0)
        check_int("concat_len", concat_len, least=0, most=seq_len)
        self.concat_len = concat_len or seq_len
        self.normalise, self.residual = normalise, residual
        lengths = [seq_len] + [self.concat_len + pred_len] * (stacks - 1)
        self.horizons = [pred_len] * (stacks - 1) + [1 if single_step else pred_len]
        if min(lengths).bit_length() <= levels:
            raise ValueError(
                f"levels={levels} needs 2**{levels} steps, and a stack reads only {min(lengths)}"
            )
        if not decoder and self.horizons[0] > seq_len:
            raise ValueError(
                f"without a decoder pred_len must be at most {seq_len}; got {pred_len}"
            )
        self.trees = nn.ModuleList(
            SCITree(
                channels,
                levels=levels,
                hidden_channels=max(int(channels * hidden_ratio), 1),
                kernel_sizes=kernel_sizes,
                groups=groups,
                dropout=dropout,
                coupling=coupling,
                signs=signs,
                shared_weights=shared_weights,
            )
            for _ in lengths
        )
        self.decoders = nn.ModuleList(
            TimeLinear(length, horizon, bias=False) if decoder else _LastSteps(horizon)
            for length, horizon in zip(lengths, self.horizons, strict=True)
        )
        positions = _sinusoids(seq_len, channels) if position_encoding else None
        self.register_buffer("positions", positions, persistent=False)

    @replayed
    def forecasts(self, x: Tensor) -> list[Tensor]:
        """The forecast of each stack. The paper trains on the sum of their losses."""
        self._check_input(x)
        x, mean, std = ops.instance_norm(x) if self.normalise else (x, None, None)
        if self.positions is not None:
            x = x + self.positions
        *earlier, (last_tree, last_decoder) = zip(self.trees, self.decoders, strict=True)
        results, v = [], x
        for tree, decoder in earlier:
            y = over_time(tree(v), decoder, skip=v if self.residual else None)
            results.append(rescaled(y, None, std, mean))
            v = torch.cat([x[:, -self.concat_len :], y], dim=1)
        skip = v if self.residual else None
        return [*results, over_time(last_tree(v), last_decoder, skip=skip, scale=std, shift=mean)]

    def forward(self, x: Tensor) -> Tensor:
        return self.forecasts(x)[-1]


class _LastSteps(nn.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, x: Tensor) -> Tensor:
        return x[:, -self.count :]


def _sinusoids(length: int, channels: int) -> Tensor:
    """Sines and then cosines, at time scales from 1 to 10,000."""
    angles = torch.arange(length)[:, None] * torch.logspace(0, -4, (channels + 1) // 2)
    return torch.cat([angles.sin(), angles.cos()], dim=1)[:, :channels].contiguous()
