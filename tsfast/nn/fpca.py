"""SCA-Net's frequency-parity-correction attention."""

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_choice, check_int, check_sequence
from tsfast.nn._init import uniform
from tsfast.nn.lifting import extended
from tsfast.nn.linear import through
from tsfast.reference.parity_spectral_mix import fourier_basis
from tsfast.reference.seasonal_block import fpca

# Each form's number of weights.
BRANCHES = {"corrected": 3, "uncorrected": 2, "single": 1}


class FPCA(nn.Module):
    """A linear layer, `ops.parity_spectral_mix`, and another, on `[batch, length, channels]`.

    Args:
        branches: The paper's ablations. `"uncorrected"` mixes the even and the odd steps
            without the correction, and `"single"` mixes the undivided series.
    """

    def __init__(
        self, channels: int, length: int, *, heads: int = 4, branches: str = "corrected"
    ) -> None:
        super().__init__()
        check_int("channels", channels)
        check_int("length", length)
        check_int("heads", heads)
        check_choice("branches", branches, BRANCHES)
        if channels % heads:
            raise ValueError(f"heads must divide the {channels} channels; got {heads}")
        self.length, self.branches = length, branches
        count, width = BRANCHES[branches], channels // heads
        frequencies = (length if branches == "single" else (length + 1) // 2) // 2 + 1
        self.before = nn.Linear(channels, channels)
        self.weight = uniform(count, heads, width, width, frequencies, 2, fan_in=2 * channels)
        self.bias = nn.Parameter(torch.zeros(count, heads, width, frequencies, 2))
        self.after = nn.Linear(channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        check_sequence("x", x)
        if x.shape[1:] != (self.length, self.before.in_features):
            raise ValueError(
                f"x must be [batch, {self.length}, {self.before.in_features}]; "
                f"got shape {list(x.shape)}"
            )
        mix = ops.parity_spectral_mix if self.branches == "corrected" else _mix_separately
        return fpca(
            x,
            lambda x: through(x, self.before),
            lambda x: mix(x, self.weight, self.bias),
            lambda x: through(x, self.after),
        )


def _mix_separately(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Each of the interleaved subsequences through its own weights, in real numbers."""
    count, heads, width, _, frequencies, _ = weight.shape
    steps = -(-x.shape[1] // count)
    analysis, synthesis = fourier_basis(steps, weight.dtype, x.device)
    parts = extended(x, steps * count).unflatten(2, (heads, width)).unflatten(1, (steps, count))
    spectra = (parts.movedim(1, -1) @ analysis).unflatten(-1, (frequencies, 2))
    real, imaginary = weight.unbind(-1)
    rotations = torch.stack([weight, torch.stack([-imaginary, real], dim=-1)], dim=-2)
    mixed = torch.einsum("bthimp,thiompq->bthomq", spectra, rotations) + bias
    y = (mixed.flatten(-2) @ synthesis.T).movedim(-1, 1)
    return y.flatten(3).flatten(1, 2)[:, : x.shape[1]]
