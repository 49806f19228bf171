"""`tsfast.fit` with no options on short real series, and each seed on ILI."""

from collections.abc import Iterator

import pandas as pd

import tsfast
from benchmarks.accuracy.common import runs, series, unsteadied
from benchmarks.accuracy.forecasting import MODELS
from benchmarks.tables import markdown


def cuts(share: float = 1.0) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each ends where the first `share` of its data set does."""
    hourly, weekly, daily = (
        frame[: int(share * len(frame))] for frame in map(series, ("etth1", "ili", "exchange"))
    )
    daily = daily.set_axis(pd.date_range("1990", periods=len(daily), name="date"))
    sources = {
        "ETTh1, hourly": (hourly, (300, 1000, 3000)),
        "ETTh1, daily": (hourly.resample("D").mean(), (100, 250, 725)),
        "ILI, weekly": (weekly, (150, 400, 966)),
        "ILI, monthly": (weekly.resample("MS").mean(), (100, 144, 222)),
        "Exchange, daily": (daily, (100, 500, 3000)),
        "Exchange, monthly": (daily.resample("MS").mean(), (100, 250)),
    }
    for name, (frame, lengths) in sources.items():
        for rows in lengths:
            yield name, frame[-rows:]


def without_options() -> str:
    rows = [["series", "rows", "input → horizon", "all columns", "the last alone"]]
    for name, frame in cuts():
        reports = [tsfast.fit(data).report for data in (frame, frame.iloc[:, -1:])]
        sizes = {"seq_len": 96, "pred_len": 48} | reports[0]["chosen"]
        ratios = [f"{r['test']['mse'] / r['baseline']['mse']:.2f}" for r in reports]
        rows.append([name, str(len(frame)), f"{sizes['seq_len']} → {sizes['pred_len']}", *ratios])
    return markdown(rows)


def seeds() -> str:
    rows = [["model", "best seed", "worst seed", "the model's mean share", "worst seed unsteadied"]]
    for label, (model, suffix, _) in list(MODELS.items())[1:]:
        done = runs(series("ili"), model, 10, preset=f"ili-24{suffix}")
        errors = [run.report["test"]["mse"] for run in done]
        share = sum(run.report["model_share"] for run in done) / len(done)
        alone = unsteadied(done, series("ili"))
        figures = f"{min(errors):.2f}", f"{max(errors):.2f}", f"{share:.0%}", f"{max(alone):.2f}"
        rows.append([label, *figures])
    errors = [
        run.report["test"]["mse"] for run in runs(series("ili"), "scacd", 10, preset="ili-24")
    ]
    rows.append(["SCACD", f"{min(errors):.2f}", f"{max(errors):.2f}", "not steadied", ""])
    return markdown(rows)
