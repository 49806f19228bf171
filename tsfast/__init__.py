"""Fused kernels for time-series models in PyTorch.

Submodules load on first use, so that the command line answers `--help` without importing torch.
"""

import importlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tsfast import data, interop, models, nn, ops, reference, training
    from tsfast.backends import use_backend
    from tsfast.interop import accelerate, compare
    from tsfast.stepping import fused_step
    from tsfast.training import fit, load

__version__ = "0.2.0"
__all__ = [
    "accelerate",
    "compare",
    "data",
    "fit",
    "fused_step",
    "interop",
    "load",
    "models",
    "nn",
    "ops",
    "reference",
    "training",
    "use_backend",
]

_HOMES = {
    "use_backend": "backends",
    "accelerate": "interop",
    "compare": "interop",
    "fused_step": "stepping",
    "fit": "training",
    "load": "training",
}


def _use_the_install() -> None:
    """Python that is started in a clone finds the source first, and no kernels are in that."""
    own = Path(__file__).parent
    for folder in () if (own / "kernels").is_dir() else sys.path:
        installed = Path(folder, "tsfast")
        if (installed / "kernels").is_dir() and (installed / "declarations").is_dir():
            is_built = any(own.glob("_cpu.*"))
            return __path__.insert(1 if is_built else 0, str(installed))


_use_the_install()

# The extension loads late, and must know of a fork that came before. See `_extension`.
_forked_after_torch = False
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        after_in_child=lambda: globals().update(_forked_after_torch="torch" in sys.modules)
    )


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"tsfast.{_HOMES[name]}"), name)
        return globals()[name]
    if name in __all__:
        return importlib.import_module(f"tsfast.{name}")
    raise AttributeError(f"module 'tsfast' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
