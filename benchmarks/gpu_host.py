"""Launches and host time of the Triton path, over the stub driver.

    python -m benchmarks.gpu_host

Host time is that of tiny CPU tensors, on which PyTorch's operators cost little but their dispatch.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
import torch.nn.functional as F

import cases
import tsfast
from benchmarks import passes
from benchmarks.tables import markdown, publish
from simulator.driver import Driver

_SECONDS = 1.5
_NORMALISED, _TWO_LAYER = ("normalised",) * 2, ("two-layer",) * 2
_tree = partial(cases.sci_tree, dropout=0.5)
_linear = partial(cases.mlp, activations=("identity",))

# A builder of calls, its arguments at a usual size, and at a tiny one.
OPS: dict[str, tuple[Any, tuple[Any, ...], tuple[Any, ...]]] = {
    "tree, 3 levels, 16×96×7": (_tree, (16, 96, 7, 28, 3), (1, 16, 2, 2, 3)),
    "tree, 5 levels, 32×736×7": (_tree, (32, 736, 7, 7, 5), (1, 64, 2, 2, 5)),
    "wide tree, 2 levels, 8×12×170": (_tree, (8, 12, 170, 170, 2), (1, 4, 33, 2, 2)),
    "lifting split, 16×336×21": (
        cases.lifting_split,
        (16, 168, 21, _NORMALISED),
        (1, 8, 1, _NORMALISED),
    ),
    "lifting merge, 16×336×21": (
        cases.lifting_merge,
        (16, 168, 21, _TWO_LAYER),
        (1, 8, 1, _TWO_LAYER),
    ),
    "shuffle, 3 layers, 32×96×7": (
        cases.segment_shuffle,
        (32, 96, 7, [4, 8, 16]),
        (2, 16, 2, [4, 8, 16]),
    ),
    "`decompose`, 32×336×21": (cases.decompose, (32, 336, 21, 25), (2, 8, 3, 5)),
    "`instance_norm`, 32×336×21": (cases.instance_norm, (32, 336, 21), (2, 8, 3)),
    "Cholesky, 224×16×16": (cases.cholesky_sample, (224, 16, 16, 2, 1.0), (1, 16, 16, 2, 1.0)),
    "Cholesky, 32×800×1": (cases.cholesky_sample, (32, 800, 1, 2, 1.0), (1, 66, 1, 2, 1.0)),
    "Cholesky, 32×350×4": (cases.cholesky_sample, (32, 350, 4, 2, 1.0), (1, 65, 4, 2, 1.0)),
    "`parity_spectral_mix`, 224×12×32": (cases.parity_spectral_mix, (224, 12, 4, 8), (2, 8, 1, 2)),
    "`time_convolution`, 32×192×32": (cases.time_convolution, (32, 192, 32, 32), (1, 8, 2, 2)),
    "`dropout`, 32×192×128": (cases.dropout, (32, 192, 128, 0.1), (2, 8, 3, 0.1)),
    "`mlp`, 3 layers, 32×2×100": (cases.mlp, (32, 2, (100, 128, 128, 16)), (1, 2, (2, 2, 2, 2))),
    "`mlp`, 1 layer, 32×7×128": (_linear, (32, 7, (128, 128)), (1, 2, (2, 2))),
    "`time_linear`, 32×96×7": (cases.time_linear, (32, 96, 7, 96), (2, 4, 2, 4)),
    "`encoder_layer`, 32×7×128": (cases.encoder_layer, (32, 7, 8, 16, 128), (1, 2, 2, 2, 4)),
    "`step_attention`, 32×100": (cases.step_attention, (32, 1, 96, 4), (1, 1, 4, 2)),
    "`adaptive_decompose`, 224×11×32": (cases.adaptive_decompose, (224, 11, 32), (2, 8, 3)),
}
# Their default depths, at tiny widths.
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "SCINet": ("SCINet", {}),
    "AdaWaveNet": ("AdaWaveNet", {"d_model": 8, "d_ff": 8, "heads": 2}),
    "SCA-Net, independent": ("SCANet", {"d_model": 4, "heads": 2}),
    "SCA-Net, mixed": ("SCANet", {"d_model": 4, "heads": 2, "mode": "mixed"}),
    "SCACD": ("SCACD", {"latent": 4, "hidden": 8}),
}


def _launches(driver: Driver, work: Callable[[], object]) -> int:
    from benchmarks.gpu_kernels import Operators

    work()
    before = driver.launch_count
    with Operators() as operators:
        work()
    return driver.launch_count - before + operators.count


def _gain(fused: Callable[[], object], eager: Callable[[], object]) -> str:
    """The ratio of the medians, in alternating rounds."""
    times: tuple[list[float], ...] = ([], [])
    for work in (fused, eager):
        work()
    end = time.perf_counter() + _SECONDS
    while time.perf_counter() < end or len(times[0]) < 20:
        for work, own in zip((fused, eager), times, strict=True):
            for _ in range(5):
                began = time.perf_counter()
                work()
                own.append(time.perf_counter() - began)
    ratio = statistics.median(times[1]) / statistics.median(times[0])
    return f"{ratio:.{1 if ratio < 10 else 0}f}×"


def _both_ways(build: Any, sizes: tuple[Any, ...]) -> list[Callable[[], object]]:
    call = build(*sizes)
    call.seed.clear()
    return [passes.both_passes(call, "cpu", module) for module in (tsfast.ops, tsfast.reference)]


def ops_table(driver: Driver) -> str:
    rows = [["op", "launches", "eager", "host time gain"]]
    for label, (build, usual, tiny) in OPS.items():
        counts = [_launches(driver, work) for work in _both_ways(build, usual)]
        rows.append([label, *map(str, counts), _gain(*_both_ways(build, tiny))])
    return markdown(rows)


def _step(name: str, settings: dict[str, Any], backend: str) -> Callable[[], None]:
    model, x, y = getattr(tsfast.models, name)(32, 16, 4, **settings), *torch.randn(2, 1, 32, 4)
    optimizer = torch.optim.Adam(model.parameters(), 0.0, fused=True)

    def step() -> None:
        with tsfast.use_backend(backend):
            optimizer.zero_grad()
            F.mse_loss(model(x), y[:, :16]).backward()
            optimizer.step()

    return step


def steps_table(driver: Driver) -> str:
    """The ops that `auto` leaves to PyTorch are left to it here."""
    rows = [["model", "launches", "eager", "host time gain"]]
    tsfast._runtime.signatures.known.clear()
    with (
        mock.patch.object(tsfast.backends, "would_choose_triton", lambda x: True),
        mock.patch("tsfast._runtime.checks.may_read_back", lambda x: False),  # As on a GPU.
    ):
        for label, model in MODELS.items():
            steps = [_step(*model, backend) for backend in ("triton", "reference")]
            rows.append([label, *(str(_launches(driver, step)) for step in steps), _gain(*steps)])
    return markdown(rows)


def main() -> None:
    driver = Driver()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # A kernel that does not run leaves any bits in its results.
    torch.backends.mkldnn.enabled = False  # Its set-up has no counterpart on a GPU.
    with tsfast.use_backend("triton"):
        publish("docs/gpu.md", "ops", ops_table(driver))
    publish("docs/gpu.md", "steps", steps_table(driver))


if __name__ == "__main__":
    main()
