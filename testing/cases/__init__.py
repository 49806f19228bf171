"""Each op's calls and shapes, which the contract suite and the benchmarks share.

A module for each op holds a builder of calls, named like the op, and an `Op`. All are found here.
"""

from cases._base import OPS, Call, Case
from tsfast._runtime.discovery import export_modules

__all__ = ["OPS", "TIMED", "Call", "Case"]
__all__ += export_modules(__name__)

TIMED = [case for op in OPS.values() for case in op.timed]
