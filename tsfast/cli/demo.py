"""`tsfast demo`."""

import statistics
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import tsfast
from tsfast.cli._output import print_scores, print_table
from tsfast.cli.fit import progress_bar

_MODELS = {"SCINet": "SCINet", "AdaWaveNet": "AdaWaveNet", "SCA-Net": "SCANet", "SCACD": "SCACD"}
_BATCH, _STEPS, _CHANNELS = 32, 96, 7
_SECONDS = 0.7


def demo(
    write: Annotated[Path | None, Option(help="Only write the series here, as CSV.")] = None,
) -> None:
    """Train SCINet on a generated series, and time each model's step with and without fusion."""
    series = tsfast.data.demo_series()
    if write is not None:
        with write.open("x", encoding="utf-8", newline="") as file:
            file.write(tsfast.data.to_csv(series))
        return
    print(f"Training SCINet on {len(series)} generated hours of {series.shape[1]} signals.")
    with progress_bar() as progress:
        report = tsfast.fit(series, "scinet", epochs=6, progress=progress).report
    print_scores("scinet", report)
    backend, rows = report["backend"], [["model", "fused ms", "plain ms", "gain"]]
    for label, name in _MODELS.items():
        model = getattr(tsfast.models, name)(_STEPS, _STEPS, _CHANNELS)
        fused, plain = (_step_milliseconds(model, way) for way in ("auto", "reference"))
        rows.append([label, f"{fused:.1f}", f"{plain:.1f}", f"{plain / fused:.1f}x"])
    print(
        f"\nA training step on {_BATCH}x{_STEPS}x{_CHANNELS}, just now, on the {backend} backend:"
    )
    print_table(rows)


def _step_milliseconds(model: Any, backend: str) -> float:
    import torch

    x, y = torch.randn(2, _BATCH, _STEPS, _CHANNELS)
    optimizer, times = torch.optim.Adam(model.parameters(), 1e-5, fused=True), list[float]()
    with tsfast.use_backend(backend):
        while len(times) < 7 or sum(times[2:]) < _SECONDS:  # The first two warm up.
            began = time.perf_counter()
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(model(x), y).backward()
            optimizer.step()
            times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times[2:])
