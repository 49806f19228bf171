"""Which event holds a labelled anomaly, and faults that are planted in real series."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import tsfast
from benchmarks.accuracy.common import data_folder, runs, series
from benchmarks.tables import markdown
from tsfast.training import TrainedModel

_PLACES = 5


def _pressure() -> tuple[pd.DataFrame, pd.DataFrame]:
    folder = data_folder() / "anomaly"
    clean, whole = (next(folder.glob(f"*_{part}.csv")) for part in ("TRAIN", "TEST"))
    return tsfast.data.read(clean), tsfast.data.read(whole)


def _event_holding(model: TrainedModel, data: pd.DataFrame, rows: pd.Index) -> int | None:
    events = model.events(data)
    holding = events.index[(events["start"] <= rows[-1]) & (events["end"] >= rows[0])]
    return int(holding[0]) if len(holding) else None


def study() -> str:
    clean, whole = _pressure()
    labelled, data = whole.index[whole["is_anomaly"] > 0], whole[["value"]]
    rows = [["model", "its event's rank", f"best rank of its {len(labelled)} rows", "events"]]
    for label, s3 in (("SCINet", None), ("SCINet with S3", (4, 8))):
        done = runs(clean[["value"]], "scinet", 3, pred_len=8, lr=1e-2, s3=s3)
        figures = [
            (
                _event_holding(run, data, labelled) or "none",
                run.anomalies(data)["rank"][labelled].min(),
                len(run.events(data)),
            )
            for run in done
        ]
        rows.append([label, *(", ".join(map(str, each)) for each in zip(*figures, strict=True))])
    return markdown(rows)


# Each changes a series from a row on, given its spread and period, and returns the fault's length.
def _spike(x: np.ndarray, spread: float, period: int) -> int:
    x[0] += 3 * spread
    return 1


def _level_shift(x: np.ndarray, spread: float, period: int) -> int:
    x += 3 * spread
    return 4


def _flat_stretch(x: np.ndarray, spread: float, period: int) -> int:
    x[: 2 * period] = x[0]
    return 2 * period


def _missing_cycle(x: np.ndarray, spread: float, period: int) -> int:
    x[:period] = np.linspace(x[0], x[period], period)
    return period


FAULTS: dict[str, Callable[[np.ndarray, float, int], int]] = {
    "spike": _spike,
    "level shift": _level_shift,
    "flat stretch": _flat_stretch,
    "missing cycle": _missing_cycle,
}


def hosts() -> dict[str, tuple[pd.DataFrame, pd.DataFrame, int]]:
    """The rows to train on, the rows to plant in, and the period."""
    clean, whole = _pressure()
    hourly = series("etth1")
    return {
        "blood pressure, before its anomaly": (clean[["value"]], whole[["value"]][1200:4000], 183),
        "ETTh1, LUFL": (hourly[["LUFL"]][:3000], hourly[["LUFL"]][3000:4500], 24),
        "ETTh1, HUFL": (hourly[["HUFL"]][8000:11000], hourly[["HUFL"]][11000:12500], 24),
    }


def ranks_of(model: TrainedModel, data: pd.DataFrame, period: int, fault: str) -> list[int | None]:
    ranks = []
    for row in np.linspace(0.2 * len(data), 0.8 * len(data), _PLACES).astype(int):
        values = data.to_numpy()[:, 0].copy()
        length = FAULTS[fault](values[row:], values.std(), period)
        faulty = pd.DataFrame(values, data.index, data.columns)
        ranks.append(_event_holding(model, faulty, data.index[row : row + length + 1]))
    return ranks


def planted() -> str:
    rows = [["series", *FAULTS]]
    for name, (clean, data, period) in hosts().items():
        (model,) = runs(clean, "scinet", 1, pred_len=8, lr=1e-2)
        ranks = (ranks_of(model, data, period, fault) for fault in FAULTS)
        rows.append([name, *(", ".join(str(rank or "none") for rank in own) for own in ranks)])
    return markdown(rows)
