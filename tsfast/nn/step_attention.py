"""SCACD's attention over the steps."""

from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.gate import standing_in, unlike
from tsfast.reference.step_attention import attended

_WIDTH = 8


class StepAttention(nn.Module):
    """One head. A step's query and key are its value times a vector, plus its own embedding.

    Both come from the forecast without noise, so all draws share one matrix of weights.
    """

    def __init__(self, steps: int, outputs: int) -> None:
        super().__init__()
        self.scales = nn.Parameter(torch.randn(2, _WIDTH, 1) / 4)
        self.queries = nn.Parameter(torch.randn(_WIDTH, outputs) / 4)
        self.keys = nn.Parameter(torch.randn(_WIDTH, steps) / 4)
        self.gain = nn.Parameter(torch.zeros(()))

    def forward(self, centre: Tensor, draws: Tensor) -> Tensor:
        """From `[series, 1, steps]` and `[series, draws, steps]` to `[series, draws, outputs]`."""
        return attended(draws, centre, self.scales, self.queries, self.keys, self.gain)


def _fused(draws: Tensor, layer: Any, *, centre: Tensor, outputs: int) -> Tensor | str:
    return unlike(StepAttention, layer) or ops.step_attention(
        draws, centre, layer.scales, layer.queries, layer.keys, layer.gain
    )


@standing_in("attention over steps", _fused)
def with_attention(draws: Tensor, layer: nn.Module, *, centre: Tensor, outputs: int) -> Tensor:
    return draws[..., -outputs:] + layer(centre, draws)
