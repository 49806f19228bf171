"""A picture of a forecast."""

import io
import logging
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from tsfast.data.reader import find_columns
from tsfast.data.writer import write_atomically

_MAX_PANELS = 12


def plot_forecast(
    history: pd.DataFrame, forecast: pd.DataFrame, path: str | os.PathLike[str]
) -> None:
    """Draw each column's recent history, its forecast, and bands between its quantiles.

    `history` is as `read` returns it. The suffix of `path` picks the format.
    """
    try:
        from matplotlib.dates import ConciseDateFormatter
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plotting needs matplotlib: pip install matplotlib") from error
    bands: dict[str, dict[float, str]] = {}
    for column in forecast.columns:
        found = re.fullmatch(r"(.*)_q(0\.\d+)", column, re.DOTALL)
        if found and found[1] in bands:
            bands[found[1]][float(found[2])] = column
        else:
            bands[column] = {}
    names = list(bands)[:_MAX_PANELS]
    if len(names) < len(bands):
        logging.getLogger("tsfast").warning(f"the plot shows {len(names)} of {len(bands)} columns")
    recent = history[find_columns(names, list(history.columns))].tail(max(3 * len(forecast), 48))
    figure = Figure(figsize=(10, 1 + 1.7 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name, (_, past) in zip(panels, names, recent.items(), strict=True):
        _draw(axes, past, forecast, name, bands[name])
    if isinstance(forecast.index, pd.DatetimeIndex):
        axis = panels[-1].xaxis
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator(), forecast.index.tz))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower() or "png", dpi=120)
    write_atomically(Path(path), picture.getvalue())


def _draw(
    axes: Any, past: pd.Series, forecast: pd.DataFrame, name: str, bands: dict[float, str]
) -> None:
    axes.plot(past, color="0.25", linewidth=1, label="history")
    axes.plot(forecast[name], color="C0", marker="o" * (len(forecast) == 1), label="forecast")
    levels = sorted(bands)
    for depth in range(len(levels) // 2):
        low, high = levels[depth], levels[-1 - depth]
        axes.fill_between(
            *(forecast.index, forecast[bands[low]], forecast[bands[high]]),
            color="C0",
            alpha=min(0.15 * (depth + 1), 0.6),
            linewidth=0,
            label=f"quantiles {low:g} to {high:g}",
        )
    if len(levels) % 2:
        middle = levels[len(levels) // 2]
        axes.plot(forecast[bands[middle]], "C0--", linewidth=1, label=f"quantile {middle:g}")
    axes.set_title(name, loc="left", fontsize=10, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.01)
