"""A check of each op against its reference on a tiny input, for hardware that tests never saw."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast import backends, ops, reference
from tsfast._runtime.fused import OPS
from tsfast._runtime.op import apart
from tsfast._runtime.variants import TOLERANCE


def _results(op: str, module: Any, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)

    def drawn(shape: Sequence[int]) -> Tensor:
        values = torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32)
        return (values / 2).to(device, dtype)

    shapes, call = OPS[op].probe
    leaves = [drawn(shape).requires_grad_() for shape in shapes]
    outputs = call(module, *leaves)
    grads = torch.autograd.grad(outputs, leaves, [drawn(output.shape) for output in outputs])
    return [tensor.detach().cpu().double() for tensor in (*outputs, *grads)]


def problem(op: str, backend: str, device: torch.device) -> str:
    """What is wrong with an op's kernels on this device, or an empty string."""

    def compare() -> str:
        expected = _results(op, reference, torch.device("cpu"), torch.float64)
        try:
            with backends.use_backend(backend):
                got = _results(op, ops, device, torch.float32)
        except Exception as error:
            return f"{op} failed to compile or run ({type(error).__name__}: {error})"
        for mine, truth in zip(got, expected, strict=True):
            if not (mine - truth).norm() <= TOLERANCE * truth.norm():
                return f"{op} does not match its reference"
        return ""

    return apart(compare, device)
