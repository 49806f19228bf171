"""`tsfast demo`."""

import itertools
import statistics
import time

import tsfast
from tsfast.cli._output import print_scores
from tsfast.cli.fit import progress_bar


def demo() -> None:
    """Train SCINet on a generated series, and time a step with and without fusion."""
    series = tsfast.data.demo_series()
    print(f"Training SCINet on {len(series)} generated hours of {series.shape[1]} signals.")
    with progress_bar() as progress:
        report = tsfast.fit(series, "scinet", epochs=6, progress=progress).report
    print_scores("scinet", report)
    backend = report["backend"]
    fused, reference = (_step_milliseconds(name) for name in (backend, "reference"))
    print(
        f"\nOne training step, measured just now: {fused:.2f} ms on the {backend} backend, "
        f"{reference:.2f} ms on the reference backend ({reference / fused:.1f}x)."
    )


def _step_milliseconds(backend: str) -> float:
    ends: list[float] = []
    tsfast.fit(
        tsfast.data.demo_series(2400),
        "scinet",
        epochs=1,
        backend=backend,
        progress=lambda *_: ends.append(time.perf_counter()),
    )
    return 1e3 * statistics.median(b - a for a, b in itertools.pairwise(ends))
