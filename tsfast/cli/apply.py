"""The commands that apply a saved model to a file."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Option

import tsfast
from tsfast.cli._options import (
    AllowNegative,
    Device,
    Folder,
    Json,
    Out,
    Reader,
    numbers,
    reads_file,
)
from tsfast.cli._output import print_json, print_scores, write_csv

Quantiles = Annotated[str | None, Option(help="For scacd, such as 0.05,0.95.")]

_log = logging.getLogger("tsfast")


@reads_file
def predict(
    folder: Folder,
    read: Reader,
    out: Out = None,
    quantiles: Quantiles = None,
    plot: Annotated[Path | None, Option(help="Also draw it, as .png, .svg or .pdf.")] = None,
    allow_negative: AllowNegative = False,
    device: Device = "cpu",
) -> None:
    """Forecast the steps after the end of FILE, as CSV."""
    from tsfast.training.results import shaped_like

    levels = numbers("--quantiles", quantiles, float) or []
    model = tsfast.load(folder, device=device)
    history = model._read(read())
    parts = model._forecasts(history, levels, allow_negative)
    if plot is not None:
        wide = shaped_like(history._replace(long=None), parts)
        tsfast.data.plot_forecast(history.frame, wide, plot)
    write_csv(shaped_like(history, parts), out)


@reads_file
def backtest(
    folder: Folder,
    read: Reader,
    out: Out = None,
    origins: Annotated[int | None, Option(help="How many. By default, the test part's.")] = None,
    step: Annotated[int, Option(help="Rows from one origin to the next.")] = 1,
    quantiles: Quantiles = None,
    allow_negative: AllowNegative = False,
    device: Device = "cpu",
) -> None:
    """Forecast from many earlier times in FILE, and give the truth beside that, as CSV."""
    levels = numbers("--quantiles", quantiles, float) or []
    table = tsfast.load(folder, device=device).backtest(
        read(), origins=origins, step=step, quantiles=levels, allow_negative=allow_negative
    )
    write_csv(table, out)


@reads_file
def evaluate(
    folder: Folder,
    read: Reader,
    split: Annotated[str | None, Option(help="Another split than the run's, or all.")] = None,
    batch_size: Annotated[int | None, Option(help="It changes memory, not the score.")] = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Score a model on the test part of FILE."""
    model = tsfast.load(folder, device=device)
    report = model.evaluate(read(), split=split, batch_size=batch_size)
    if as_json:
        print_json(report)
    else:
        print_scores(type(model.module).__name__.lower(), report)


@reads_file
def impute(folder: Folder, read: Reader, out: Out = None, device: Device = "cpu") -> None:
    """Fill the missing values and gaps of FILE, as CSV."""
    write_csv(tsfast.load(folder, device=device).impute(read()), out)


@reads_file
def upsample(folder: Folder, read: Reader, out: Out = None, device: Device = "cpu") -> None:
    """Raise the sampling rate of FILE, as CSV."""
    write_csv(tsfast.load(folder, device=device).upsample(read()), out)


@reads_file
def anomalies(
    folder: Folder,
    read: Reader,
    out: Out = None,
    events: Annotated[Path | None, Option(help="Also write the events here, as CSV.")] = None,
    device: Device = "cpu",
) -> None:
    """Score and rank each row of FILE by how unusual the model's errors are, as CSV."""
    from tsfast.training import anomalies

    if events is not None and out is not None and events.resolve() == out.resolve():
        raise ValueError(f"--events and --out must be two files; both are {out}")
    rows = tsfast.load(folder, device=device).anomalies(read())
    write_csv(rows, out)
    found = anomalies.events(rows["score"])
    for rank, start, end, peak, score in found.head(3).itertuples():
        _log.info(f"event {rank} of {len(found)}: {start} to {end}, score {score:.1f} at {peak}")
    if events is not None:
        write_csv(found, events)
