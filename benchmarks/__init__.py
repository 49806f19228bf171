"""Benchmarks and studies. They share the tests' cases, which `python -m` has to find too."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "testing"))
