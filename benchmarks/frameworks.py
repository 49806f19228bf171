"""Training steps of neuralforecast's models inside their own `fit`, before and after `accelerate`.

python -m benchmarks.frameworks
"""

import inspect
import logging
import statistics
import time
import warnings
from typing import Any

import cpuinfo
import pytorch_lightning
import torch
from neuralforecast import NeuralForecast, models

import tsfast
from benchmarks.tables import markdown, publish

MODELS = (
    *("DLinear", "MLP", "NHITS", "NBEATS", "TiDE", "TSMixer", "TSMixerx", "TimeMixer", "TCN"),
    *("PatchTST", "iTransformer", "TimeXer", "SOFTS", "VanillaTransformer", "Autoformer"),
)
_STEPS, _WARM_UP, _FITS = 10, 2, 3
_QUIET = dict(enable_progress_bar=False, enable_model_summary=False, enable_checkpointing=False)
_starts: list[float] = []  # The framework copies its callbacks.


class _Stopwatch(pytorch_lightning.Callback):
    def on_train_batch_start(self, *_: Any) -> None:
        _starts.append(time.perf_counter())


def _step_seconds(name: str, table: Any, accelerated: bool) -> list[float]:
    kind, sizes = getattr(models, name), {"windows_batch_size": 128}
    if "n_series" in inspect.signature(kind).parameters:
        sizes = {"windows_batch_size": 32, "n_series": table["unique_id"].nunique()}
    trainer = dict(accelerator="cpu", logger=False, callbacks=[_Stopwatch()], **_QUIET)
    model = kind(h=48, input_size=96, max_steps=_STEPS, **sizes, **trainer)
    _starts.clear()
    NeuralForecast([tsfast.accelerate(model) if accelerated else model], "h").fit(table)
    return [_starts[i + 1] - _starts[i] for i in range(_WARM_UP, _STEPS - 1)]


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    series = tsfast.data.demo_series(1500).rename_axis("ds").reset_index()
    table = series.melt("ds", var_name="unique_id", value_name="y")
    rows, gains = [["model", "plain ms", "accelerated ms", "gain"]], []
    for name in MODELS:
        times: list[list[float]] = [[], []]
        for accelerated in (False, True) * _FITS:
            times[accelerated] += _step_seconds(name, table, accelerated)
        plain, fast = map(statistics.median, times)
        gains.append(plain / fast)
        rows.append([name, f"{1e3 * plain:.0f}", f"{1e3 * fast:.0f}", f"{gains[-1]:.1f}×"])
    rows.append(["geometric mean", "", "", f"{statistics.geometric_mean(gains):.1f}×"])
    cpu = cpuinfo.get_cpu_info()
    machine = (
        f"{cpu['brand_raw']} (family {cpu['family']}), {tsfast.backends.instruction_set()}, "
        f"{torch.get_num_threads()} threads"
    )
    publish("docs/performance.md", "frameworks", f"Measured on: {machine}.\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
