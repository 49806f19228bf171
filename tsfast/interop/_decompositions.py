"""The moving-average decompositions of Autoformer's family, darts and MICN."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.sizes import prefer_pytorch
from tsfast._runtime.torch_private import children
from tsfast.interop._adapter import Adapter, parts_of


def _average(module: nn.Module) -> Any:
    parts = children(module).items()
    return next((m for name, m in parts if name.replace("_", "").lower() == "movingavg"), None)


def _window(module: nn.Module) -> int | None:
    """Of the moving average, or of the pooling layer inside it."""
    average = _average(module)
    for part in () if average is None else average.modules():
        if hasattr(part, "kernel_size"):
            size = part.kernel_size
            return size[0] if isinstance(size, tuple | list) else size
    return None


@dataclass
class Decomposition(Adapter):
    kind = "series decomposition"
    usual_names = "(?i)decomp"
    time_is_last: bool
    # An even window reaches further ahead than back, as in darts.
    is_mirrored: bool = False
    windows: tuple[int, ...] = ()
    is_flat: bool = False  # It takes `[batch, time]`.

    @property
    def rank(self) -> int:
        return 2 if self.is_flat else 3

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        return ["moving_avg"] if _window(module) is None else []

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        windows = tuple(_window(part) or 0 for part in cls._members(module))
        for is_mirrored in (False, True):
            for time_is_last, is_flat in ((False, False), (True, False), (False, True)):
                yield cls(time_is_last, is_mirrored, windows, is_flat)

    @classmethod
    def _members(cls, module: Any) -> list[nn.Module]:
        return [module]

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        length = max(self.windows) + steps if steps else 2
        return [(batch, 3, length) if self.time_is_last else (batch, length, 3)[: self.rank]]

    def gains(self, module: Any, *inputs: Any) -> bool:
        x = inputs[0]
        if self.is_flat and x.stride(0) < x.stride(1):  # Its results' layout is not known.
            return False
        return not (x.is_cpu and prefer_pytorch(Decomposition.kind, x, self.is_mirrored))

    def run(self, module: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        x = inputs[0].mT if self.time_is_last else inputs[0]
        x = x[..., None] if self.is_flat else x
        x = x.flip(1) if self.is_mirrored else x
        seasonal, trend = ops.decompose(x, self.windows[0])
        if len(self.windows) > 1:
            for window in self.windows[1:]:
                trend = trend + ops.decompose(x, window)[1]
            trend = trend / len(self.windows)
            seasonal = x - trend
        if self.is_mirrored:
            seasonal, trend = seasonal.flip(1), trend.flip(1)
        if self.is_flat:
            return seasonal.squeeze(2), trend.squeeze(2)
        return (seasonal.mT, trend.mT) if self.time_is_last else (seasonal, trend)


class MeanOfDecompositions(Decomposition):
    kind = "mean of series decompositions"
    has_parts = True

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        members = cls._members(module)
        is_list = members and all(_window(part) for part in members) and not children(module)
        return [] if is_list else ["a list of decompositions"]

    @classmethod
    def _members(cls, module: Any) -> list[nn.Module]:
        return [part for _, part in parts_of(module)]
