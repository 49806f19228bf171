"""Training steps of neuralforecast's models in their own `fit`: plain, compiled and accelerated.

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
from benchmarks.tables import cpu_caption, markdown, publish

MODELS = (
    *("DLinear", "MLP", "NHITS", "NBEATS", "TiDE", "TSMixer", "TSMixerx", "TimeMixer", "TCN"),
    *("PatchTST", "iTransformer", "TimeXer", "SOFTS", "VanillaTransformer", "Autoformer"),
)
_WAYS = "plain", "compiled", "accelerated"
_STEPS, _WARM_UP, _FITS = 10, 2, 3
_QUIET = dict(enable_progress_bar=False, enable_model_summary=False, enable_checkpointing=False)
_starts: list[float] = []  # The framework copies its callbacks.


class _Stopwatch(pytorch_lightning.Callback):
    def on_train_batch_start(self, *_: Any) -> None:
        _starts.append(time.perf_counter())


class _Compiler(pytorch_lightning.Callback):
    def on_fit_start(self, trainer: Any, module: Any) -> None:
        module.compile()


def _step_seconds(name: str, table: Any, way: str) -> list[float]:
    kind, sizes = getattr(models, name), {"windows_batch_size": 128}
    if "n_series" in inspect.signature(kind).parameters:
        sizes = {"windows_batch_size": 32, "n_series": table["unique_id"].nunique()}
    callbacks = [_Stopwatch(), _Compiler()] if way == "compiled" else [_Stopwatch()]
    trainer = dict(accelerator="cpu", logger=False, callbacks=callbacks, **_QUIET)
    model = kind(h=48, input_size=96, max_steps=_STEPS, **sizes, **trainer)
    _starts.clear()
    NeuralForecast([tsfast.accelerate(model) if way == "accelerated" else model], "h").fit(table)
    return [_starts[i + 1] - _starts[i] for i in range(_WARM_UP, _STEPS - 1)]


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    series = tsfast.data.demo_series(1500).rename_axis("ds").reset_index()
    table = series.melt("ds", var_name="unique_id", value_name="y")
    rows = [["model", "plain ms", "accelerated ms", "gain", "`torch.compile` ms", "gain"]]
    gains = []
    for name in MODELS:
        torch.compiler.reset()
        times: dict[str, list[float]] = {way: [] for way in _WAYS}
        for way in _WAYS * _FITS:
            times[way] += _step_seconds(name, table, way)
        plain, compiled, fast = map(statistics.median, times.values())
        gains.append((plain / fast, compiled / fast))
        row = f"{1e3 * plain:.0f}", f"{1e3 * fast:.0f}", f"{plain / fast:.1f}×"
        rows.append([name, *row, f"{1e3 * compiled:.0f}", f"{compiled / fast:.1f}×"])
    means = [f"{statistics.geometric_mean(own):.1f}×" for own in zip(*gains, strict=True)]
    rows.append(["geometric mean", "", "", means[0], "", means[1]])
    machine = cpu_caption(
        cpuinfo.get_cpu_info(), tsfast.backends.instruction_set(), torch.get_num_threads()
    )
    publish("docs/performance.md", "frameworks", f"Measured on: {machine}.\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
