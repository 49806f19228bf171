"""Forecasts as dated tables, in the shape of the data that they continue."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsfast.data.reader import Table, find_columns
from tsfast.training.examples import Examples

_log = logging.getLogger("tsfast")


def suffixes(levels: Sequence[float]) -> list[str]:
    return ["", *(f"_q{level:g}" for level in levels)]


def shaped_like(table: Table, parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """`parts` are results on one index, by the suffix of their columns."""
    if table.long is None:
        return pd.concat([part.add_suffix(suffix) for suffix, part in parts.items()], axis=1)
    names = find_columns(list(parts[""].columns), list(table.frame.columns))
    return table.long.lengthened({key: p.set_axis(names, axis=1) for key, p in parts.items()})


def origins_of(table: Table, ends: np.ndarray, horizon: int) -> np.ndarray:
    """For a pool's series, which have these `ends`. Columns side by side share their rows."""
    if table.long is not None:
        return ends
    if "in_rows" in table.frame.attrs["reading"] and np.ptp(ends) > horizon:
        _log.warning("the series end at different times, so each forecast has rows of its own")
        return ends
    return np.full_like(ends, ends.max())


def wide(
    y: np.ndarray, examples: Examples, origins: np.ndarray, index: pd.Index, future: pd.Index
) -> list[pd.DataFrame]:
    """From `[results, windows, steps, targets]`, with one window for each series or for all."""
    y, steps = y.swapaxes(1, 2).reshape(len(y), y.shape[2], -1), examples.steps.cpu().numpy()
    if origins.min() == len(index):
        return [pd.DataFrame(own, future[-len(steps) :], examples.names) for own in y]
    rows, places = np.unique(origins + steps[:, None], return_inverse=True)
    values = np.full((len(y), len(rows), y.shape[2]), np.nan)
    values[:, places.reshape(y.shape[1:]), np.arange(y.shape[2])] = y
    return [pd.DataFrame(own, index.append(future)[rows], examples.names) for own in values]


def beside_the_truth(
    y: dict[str, np.ndarray], examples: Examples, starts: np.ndarray, table: Table
) -> pd.DataFrame:
    """A row for each value of `y`, `[windows, steps, targets]`, whose time the table has."""
    frame, own = table.frame, examples.tensor(starts)
    names = find_columns(examples.names, list(frame.columns))
    origins = examples.origins(own)[:, None, None]
    terms = examples.series(own), origins, origins + examples.steps[:, None]
    series, first, rows = (
        np.moveaxis(term, 2, 0).ravel()
        for term in np.broadcast_arrays(*(t.cpu().numpy() for t in terms))
    )
    kept = rows < len(frame)
    series, first, rows = series[kept], first[kept], rows[kept]
    labels = pd.DataFrame({"series": names}) if table.long is None else table.long.labels(names)
    columns = {
        "origin": frame.index[first - 1],
        "time": frame.index[rows],
        "truth": frame[names].to_numpy()[rows, series],
        **{f"forecast{key}": np.moveaxis(part, 2, 0).ravel()[kept] for key, part in y.items()},
    }
    labels = labels.rename(columns=lambda name: f"series {name}" if name in columns else name)
    result = labels.take(series).reset_index(drop=True).assign(**columns)
    result.attrs["is_long"] = True
    return result
