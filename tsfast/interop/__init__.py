"""Fused ops inside other people's models, and their checkpoints inside ours."""

from tsfast.interop.checkpoints import load_upstream
from tsfast.interop.comparison import Comparison, compare
from tsfast.interop.swapping import Swap, accelerate, explain, restore

__all__ = ["Comparison", "Swap", "accelerate", "compare", "explain", "load_upstream", "restore"]
