"""The SCINet tree as a module."""

from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_choice, check_int, check_number
from tsfast.nn._init import uniform
from tsfast.ops.sci_tree import COUPLINGS, SIGNS

_MAX_LEVELS = 16


class SCITree(nn.Module):
    """A tree of SCI-Blocks, whose weights are packed into four tensors. See `ops.sci_tree`.

    Args:
        hidden_channels: Four times `channels` by default.
        kernel_sizes: Of each branch's first and second convolution.
        shared_weights: The four branches of a block share one set of weights.
    """

    def __init__(
        self,
        channels: int,
        *,
        levels: int = 3,
        hidden_channels: int | None = None,
        kernel_sizes: tuple[int, int] = (5, 3),
        groups: int = 1,
        dropout: float = 0.0,
        coupling: str = "affine",
        signs: tuple[int, int] = (1, -1),
        shared_weights: bool = False,
    ) -> None:
        super().__init__()
        check_int("channels", channels)
        hidden = 4 * channels if hidden_channels is None else hidden_channels
        first_taps, second_taps = kernel_sizes
        check_int("levels", levels, most=_MAX_LEVELS)
        check_int("hidden_channels", hidden)
        check_int("each kernel size", min(kernel_sizes))
        check_int("groups", groups)
        check_number("dropout", dropout, 0, 1)
        check_choice("coupling", coupling, COUPLINGS)
        check_choice("signs", tuple(signs), SIGNS)
        if channels % groups or hidden % groups:
            raise ValueError(
                f"groups must divide the {channels} channels and the {hidden} hidden channels; "
                f"got {groups}"
            )
        self.groups, self.dropout, self.coupling = groups, dropout, coupling
        self.signs = (signs[0], signs[1])
        branches = (2**levels - 1, 1 if shared_weights else 4)
        fan_in = channels // groups * first_taps
        self.w1 = uniform(*branches, hidden, channels // groups, first_taps, fan_in=fan_in)
        self.b1 = uniform(*branches, hidden, fan_in=fan_in)
        fan_in = hidden // groups * second_taps
        self.w2 = uniform(*branches, channels, hidden // groups, second_taps, fan_in=fan_in)
        self.b2 = uniform(*branches, channels, fan_in=fan_in)

    def forward(self, x: Tensor) -> Tensor:
        weights: list[Tensor] = [self.w1, self.b1, self.w2, self.b2]
        if weights[0].shape[1] == 1:
            weights = [tensor.expand(-1, 4, *tensor.shape[2:]) for tensor in weights]
        return ops.sci_tree(
            *(x, *weights),
            groups=self.groups,
            dropout=self.dropout,
            training=self.training,
            coupling=self.coupling,
            signs=self.signs,
        )

    def extra_repr(self) -> str:
        blocks, _, hidden, _, _ = self.w1.shape
        return (
            f"{self.w2.shape[2]}, levels={blocks.bit_length()}, hidden_channels={hidden}, "
            f"groups={self.groups}, dropout={self.dropout}, coupling={self.coupling!r}"
        )
