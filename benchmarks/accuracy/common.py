"""The data, and runs over several seeds."""

import functools
import os
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import tsfast
from tsfast.training import TrainedModel

_FILES = {"etth1": "ETTh1.csv", "exchange": "exchange_rate.txt.gz", "ili": "national_illness.csv"}


def data_folder() -> Path:
    if not os.environ.get("TSFAST_TEST_DATA"):
        sys.exit("Set TSFAST_TEST_DATA to the folder that holds data/. docs/accuracy.md lists it.")
    return Path(os.environ["TSFAST_TEST_DATA"]) / "data"


@functools.cache
def series(name: str) -> pd.DataFrame:
    return tsfast.data.read(data_folder() / "forecasting" / _FILES[name])


def runs(data: pd.DataFrame, model: str, seeds: int, **options: Any) -> list[TrainedModel]:
    done = [tsfast.fit(data, model, seed=seed, **options) for seed in range(seeds)]
    seconds = sum(run.report["seconds"] for run in done)
    print(f"{model} {options}: MSE {scored(done)}, {seconds:.0f} s", file=sys.stderr, flush=True)
    return done


def unsteadied(done: Sequence[TrainedModel], data: pd.DataFrame) -> list[float]:
    """The test MSE of each run's model alone."""
    errors = []
    for run in done:
        with run._network.alone():
            errors.append(run.evaluate(data)["test"]["mse"])
    return errors


def spread(values: Sequence[float], digits: int = 3) -> str:
    """The mean, and the standard deviation if there are several."""
    rest = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.{digits}f}{rest}"


def scored(
    done: Sequence[TrainedModel], metric: str = "mse", part: str = "test", digits: int = 3
) -> str:
    return spread([run.report[part][metric] for run in done], digits)
