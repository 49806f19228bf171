"""Reversible instance normalisation: `RevIN`, and Time-Series-Library's `Normalize`."""

import inspect
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsfast import ops
from tsfast._runtime.gate import obstacle
from tsfast._runtime.sizes import prefer_pytorch
from tsfast.interop._adapter import Adapter, is_float32, require


@dataclass
class ReversibleNorm(Adapter):
    kind = "reversible normalisation"
    usual_names = "(?i)RevIN|^Normalize$"
    needs = ("eps", "affine")
    saves_series = False
    state = ("mean", "last", "stdev", "batch_mean", "batch_std")
    centre: str  # The attribute that holds what is subtracted.
    detaches_centre: bool
    detaches_stdev: bool
    guard: float  # What is added to the weight before dividing by it.
    spread: str = "stdev"  # The attribute that holds the divisor.

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        # PyTorch's norms have the same attributes, and one argument.
        absent = super().lacks(module)
        if absent or len(inspect.signature(type(module).forward).parameters) > 2:
            return absent
        return ["an argument for the mode"]

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        require(not getattr(module, "non_norm", False), "with non_norm it has nothing to speed up")
        centre = "last" if getattr(module, "subtract_last", False) else "mean"
        guards = (module.eps**2, module.eps, 0.0) if module.affine else (0.0,)
        for mean, spread in ((centre, "stdev"), ("batch_mean", "batch_std")):
            for detached in itertools.product((True, False), repeat=2):
                for guard in guards:
                    yield cls(mean, detached[0], detached[1], guard, spread)

    def arguments(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return names[0], "mode" if "mode" in names else names[1]

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        channels = module.affine_weight.shape[-1] if module.affine else 3
        return [(batch, 2 + steps, channels), (batch, 3 + steps, channels)]

    def exercise(self, module: Any, call: Callable[..., Any], *tensors: Tensor) -> Any:
        return call(tensors[0], "norm"), call(tensors[1], "denorm")

    def gains(self, module: Any, *inputs: Any) -> bool:
        x = inputs[0]
        is_easy = self.centre == "last" or x.shape[2] == 1  # For PyTorch's own operators.
        return not prefer_pytorch(self.kind, x, is_easy) and is_float32(x) and not obstacle(x)

    def run(self, module: Any, *inputs: Any) -> Tensor | None:
        x, mode = inputs
        affine = [module.affine_weight, module.affine_bias] if module.affine else None
        if mode == "norm":
            return self._normalise(module, x, affine)
        centre, stdev = getattr(module, self.centre, None), getattr(module, self.spread, None)
        if mode != "denorm" or centre is None or stdev is None:
            return None
        if affine is None:
            return torch.addcmul(centre, x, stdev)
        return torch.addcmul(centre, x - affine[1], stdev / (affine[0] + self.guard))

    def _normalise(self, module: Any, x: Tensor, affine: list[Tensor] | None) -> Tensor:
        is_constant = self.detaches_stdev and (self.detaches_centre or self.centre == "last")
        normalised, mean, stdev = ops.instance_norm(
            x.detach() if is_constant else x, eps=module.eps
        )
        centre = x[:, -1:] if self.centre == "last" else mean
        if x.requires_grad:
            centre = centre.detach() if self.detaches_centre else centre
            stdev = stdev.detach() if self.detaches_stdev else stdev
        setattr(module, self.centre, centre)
        setattr(module, self.spread, stdev)
        is_cut = x.requires_grad and (self.detaches_centre or self.detaches_stdev)
        if is_cut or self.centre == "last":
            normalised = (x - centre) / stdev
        return normalised if affine is None else torch.addcmul(affine[1], normalised, affine[0])
