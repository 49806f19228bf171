from dataclasses import dataclass

import pytest
import torch

import tsfast
from cases.parity import poisoned
from tsfast import backends
from tsfast._runtime.fused import OPS
from tsfast._runtime.plan import Plan

CPU_BUILDS = [f"cpu-{name}" for name in backends.extension.instruction_sets]


@dataclass
class Backend:
    name: str
    device: str

    @property
    def interpreted(self):
        return self.name == "triton" and self.device == "cpu"

    def put(self, tensors):
        return [tensor.to(self.device) for tensor in tensors]


def _forced(request, monkeypatch):
    name, _, instruction_set = request.param.partition("-")
    if name == "triton":
        op = OPS.get(request.node.callspec.params.get("name"))
        if op and not op.has_triton_kernel:
            pytest.skip("this block has no Triton kernel; test_blocks.py runs its composition")
        request.getfixturevalue("triton_runs")
    monkeypatch.setenv("TSFAST_CPU_ISA", instruction_set)
    # Scratch memory and fresh tensors start as NaN, and small inputs use every thread.
    new_saved = Plan.new_saved
    monkeypatch.setattr(Plan, "new_saved", lambda plan: [*map(poisoned, new_saved(plan))])
    extension = backends.extension
    extension.set_stress_mode(True)
    torch.use_deterministic_algorithms(True, warn_only=True)
    threads = torch.get_num_threads()
    torch.set_num_threads(3 if name == "cpu" else 1)
    on_gpu = name == "triton" and torch.cuda.is_available()
    with tsfast.use_backend(name):
        yield Backend(name, "cuda" if on_gpu else "cpu")
    torch.set_num_threads(threads)
    torch.use_deterministic_algorithms(False)
    extension.set_stress_mode(False)


@pytest.fixture(params=[*CPU_BUILDS, "triton"])
def build(request, monkeypatch):
    """Forces each fused backend in turn, and each instruction set that this CPU has."""
    yield from _forced(request, monkeypatch)


@pytest.fixture(params=["cpu", "triton"])
def fused(request, monkeypatch):
    """Forces each fused backend in turn."""
    yield from _forced(request, monkeypatch)


@pytest.fixture(params=["cpu", "triton", "reference"])
def backend(request, monkeypatch):
    """Forces each backend in turn."""
    yield from _forced(request, monkeypatch)
