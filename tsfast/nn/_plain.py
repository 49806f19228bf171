"""When a fused block may stand in for the modules that it covers.

Note [Standing in for modules]
A block reads its modules' parameters and never calls them. That is right only while calling them
would run nothing but their own `forward`. A module that has a hook, another class (as after a
parametrization) or another `forward` is therefore called as usual, together with its neighbours.
"""

from typing import Any

import torch
from torch import Tensor, nn

from tsfast import backends, ops
from tsfast.replay.modules import has_global_hooks, has_hooks


def may_fuse(x: Tensor) -> bool:
    """Blocks have CPU kernels alone. Elsewhere the layers are as fast, and keep their autocast."""
    return (
        x.is_cpu
        and x.dtype != torch.float64
        and backends.requested() in ("auto", "cpu")
        and not has_global_hooks()
    )


def is_plain(module: Any, kind: Any) -> bool:
    return type(module) is kind and not has_hooks(module) and "forward" not in module.__dict__


def weight_and_bias(layer: Any) -> tuple[Tensor, Tensor | None]:
    own = layer._parameters  # It is ten times as fast as the attributes, but a replica has none.
    if "weight" in own and "bias" in own:
        return own["weight"], own["bias"]
    return layer.weight, layer.bias


def parameters(module: Any, *names: str) -> list[Any]:
    own = module._parameters
    return [own[name] if name in own else getattr(module, name) for name in names]


def affine(layer: Any, kind: type) -> ops.Affine | None:
    """The parameters of a plain layer."""
    return ops.Affine(*weight_and_bias(layer)) if is_plain(layer, kind) else None


def through(x: Tensor, *modules: nn.Module) -> Tensor:
    """Call the modules in turn, as one `ops.mlp` if they are linear layers and GELUs."""
    layers = _dense_layers(modules) if may_fuse(x) else None
    if layers:
        return ops.mlp(x, layers) if x.dim() == 3 else ops.mlp(x.unsqueeze(1), layers).squeeze(1)
    for module in modules:
        x = module(x)
    return x


def _dense_layers(modules: tuple[Any, ...]) -> list[ops.Dense] | None:
    layers: list[Any] = []
    for module in modules:
        for part in module._modules.values() if is_plain(module, nn.Sequential) else (module,):
            if is_plain(part, nn.Linear):
                layers.append(weight_and_bias(part))
            elif (
                is_plain(part, nn.GELU)
                and part.approximate == "none"
                and layers
                and len(layers[-1]) == 2
            ):
                layers[-1] = (*layers[-1], "gelu")
            else:
                return None
    return [ops.Dense(*layer) for layer in layers]
