"""Whether calling a module would run anything but its class's own code."""

from typing import Any

from torch import nn
from torch.nn.modules import module as _globals

_TORCH_PARTS = (nn.Sequential, nn.ModuleList, nn.Linear, nn.LayerNorm, nn.GELU)
_OUR_PACKAGES = ("tsfast.nn.", "tsfast.models.")


def has_global_hooks() -> bool:
    return bool(
        _globals._global_forward_hooks
        or _globals._global_forward_pre_hooks
        or _globals._global_backward_hooks
        or _globals._global_backward_pre_hooks
    )


def has_hooks(module: Any) -> bool:
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
    )


def replaced_methods(module: nn.Module) -> list[str]:
    """The instance's attributes that hide a method of its class, and `Module.compile`'s."""
    return [
        name
        for name, value in vars(module).items()
        if callable(value) and hasattr(type(module), name)
    ]


def is_all_ours(model: nn.Module) -> bool:
    """The model's own hooks are no obstacle: they run around its methods."""
    return all(
        (type(part) in _TORCH_PARTS or type(part).__module__.startswith(_OUR_PACKAGES))
        and not replaced_methods(part)
        and (part is model or not has_hooks(part))
        for part in model.modules()
    )
