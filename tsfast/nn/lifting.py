"""Learnable wavelets by the lifting scheme."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.checks import check_choice, check_int, check_sequence
from tsfast.nn._init import uniform
from tsfast.ops.lifting import ACTIVATIONS
from tsfast.reference.lifting import Filter

FILTERS = (*ACTIVATIONS, "normalised", "two-layer")


def extended(x: Tensor, length: int) -> Tensor:
    """`x` with its last step repeated up to `length`."""
    missing = length - x.shape[1]
    return torch.cat([x, x[:, -1:].expand(-1, missing, -1)], dim=1) if missing else x


def padded_length(length: int, levels: int) -> int:
    return -(-length // 2**levels) * 2**levels


class _Filter(nn.Module):
    def __init__(self, kind: str, channels: int, taps: int, half: int) -> None:
        super().__init__()
        self.kind = kind
        maps = 2 * channels if kind == "two-layer" else channels
        self.weight = uniform(maps, 1, taps, fan_in=taps)
        self.bias = uniform(maps, fan_in=taps)
        if kind == "normalised":
            self.norm_weight = nn.Parameter(torch.ones(channels, half))
            self.norm_bias = nn.Parameter(torch.zeros(channels, half))
        elif kind == "two-layer":
            self.second_weight = uniform(channels, 2, 1, fan_in=2)
            self.second_bias = uniform(channels, fan_in=2)

    def spec(self, transposed: bool = False) -> Filter:
        weight = self.weight.flip(-1) if transposed else self.weight
        if self.kind == "normalised":
            return ops.NormalisedFilter(weight, self.bias, self.norm_weight, self.norm_bias)
        if self.kind == "two-layer":
            return ops.TwoLayerFilter(weight, self.bias, self.second_weight, self.second_bias)
        return ops.PlainFilter(weight, self.bias, self.kind)

    def extra_repr(self) -> str:
        return f"{self.kind!r}, kernel_size={self.weight.shape[-1]}"


class Lifting(nn.Module):
    """One level of the lifting scheme. Calling it splits, and `merge` inverts that exactly.

    Args:
        filters: A depthwise convolution followed by `"identity"`, `"tanh"` or `"gelu"`; or
            `"normalised"` or `"two-layer"`. See `ops.lifting_split`.
        length: The input's even length, which only normalised filters need to know.
    """

    def __init__(
        self,
        channels: int,
        *,
        kernel_size: int = 7,
        filters: str = "tanh",
        update_first: bool = False,
        length: int | None = None,
    ) -> None:
        super().__init__()
        check_int("channels", channels)
        check_int("kernel_size", kernel_size)
        check_choice("filters", filters, FILTERS)
        if filters == "normalised" and (length is None or length < 2 or length % 2):
            raise ValueError(f"length must be even for normalised filters; got {length}")
        self.update_first = update_first
        self.predict = _Filter(filters, channels, kernel_size, (length or 0) // 2)
        self.update = _Filter(filters, channels, kernel_size, (length or 0) // 2)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return ops.lifting_split(x, *self._filters(), update_first=self.update_first)

    def _filters(self, transposed: bool = False) -> tuple[Filter, Filter]:
        return self.predict.spec(transposed), self.update.spec(transposed)

    def merge(self, approximation: Tensor, detail: Tensor, *, transposed: bool = False) -> Tensor:
        """With `transposed`, the convolutions are transposed ones, and this is no exact inverse."""
        filters = self._filters(transposed)
        return ops.lifting_merge(approximation, detail, *filters, update_first=self.update_first)


class WaveletTransform(nn.Module):
    """A learnable wavelet transform of several levels, which is invertible whatever it learns.

    An input whose length `2**levels` does not divide has its last step repeated. The other
    arguments are those of `Lifting`.
    """

    def __init__(
        self,
        channels: int,
        *,
        levels: int = 3,
        kernel_size: int = 7,
        filters: str = "tanh",
        update_first: bool = False,
        length: int | None = None,
    ) -> None:
        super().__init__()
        check_int("levels", levels, most=30)
        self.levels = nn.ModuleList(
            Lifting(
                channels,
                kernel_size=kernel_size,
                filters=filters,
                update_first=update_first,
                length=None if length is None else padded_length(length, levels) >> level,
            )
            for level in range(levels)
        )

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The coarsest approximation, and the details from the finest to the coarsest."""
        check_sequence("x", x)
        approximation, details = extended(x, padded_length(x.shape[1], len(self.levels))), []
        for level in self.levels:
            approximation, detail = level(approximation)
            details.append(detail)
        return approximation, details

    def inverse(
        self, approximation: Tensor, details: Sequence[Tensor], *, length: int | None = None
    ) -> Tensor:
        """The series again. `length` crops what `forward` added."""
        if len(details) != len(self.levels):
            raise ValueError(f"details must hold {len(self.levels)} tensors; got {len(details)}")
        for level, detail in zip(reversed(self.levels), reversed(details), strict=True):
            assert isinstance(level, Lifting)
            approximation = level.merge(approximation, detail)
        return approximation[:, :length]
