"""`tsfast demo`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Option

import tsfast
from tsfast.cli._output import print_scores, print_table
from tsfast.cli.fit import progress_bar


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
    print(f"\nA training step on 32x96x7, just now, on the {report['backend']} backend:")
    print_table([["model", "fused ms", "plain ms", "gain"], *_timed_steps()])


def _timed_steps() -> Iterator[list[str]]:
    import torch

    from tsfast.cli import _timing, _workloads

    cpu = torch.device("cpu")
    for name in _workloads.STEPS:
        step, times = _workloads.training_step(name, cpu, lambda model: model), []
        for backend in ("auto", "reference"):
            with tsfast.use_backend(backend):
                times.append(_timing.microseconds(step, cpu) / 1e3)
        yield [name, *(f"{time:.1f}" for time in times), f"{times[1] / times[0]:.1f}x"]
