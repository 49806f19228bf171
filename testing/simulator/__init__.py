"""Runs the Triton kernels' compiled code without a GPU. For tests and benchmarks alone.

`driver` puts a stub of NVIDIA's driver under Triton's real compiler and launcher. `machine` runs
the PTX of what reaches that stub, by the opcodes in `table`, and `memory` checks each access.
docs/gpu.md says what this cannot show.
"""
