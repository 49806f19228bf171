"""Fused ops inside other people's models, and their checkpoints inside ours."""

from tsfast.interop.checkpoints import load_upstream
from tsfast.interop.swapping import Swap, accelerate, explain, restore

__all__ = ["Swap", "accelerate", "explain", "load_upstream", "restore"]
