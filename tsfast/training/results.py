"""Forecasts as dated tables, in the shape of the data that they continue."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsfast.data.reader import LongLayout, Table, find_columns
from tsfast.training.examples import Examples

_log = logging.getLogger("tsfast")


def suffixes(levels: Sequence[float]) -> list[str]:
    return ["", *(f"_q{level:g}" for level in levels)]


def shaped_like(table: Table, parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """`parts` are results on one index, by the suffix of their columns."""
    if table.long is None:
        return pd.concat([part.add_suffix(suffix) for suffix, part in parts.items()], axis=1)
    names = find_columns(list(parts[""].columns), list(table.frame.columns))
    return _lengthened(parts, table.long, names)


def _lengthened(
    parts: dict[str, pd.DataFrame], layout: LongLayout, names: list[str]
) -> pd.DataFrame:
    """One long table, which has no row without a value."""
    frame = parts[""]
    places, kinds = map(np.array, zip(*map(layout.columns.__getitem__, names), strict=True))
    rows, columns = np.nonzero(frame.notna().to_numpy())
    cells, lines = np.unique(places[columns] * len(frame) + rows, return_inverse=True)
    long = layout.keys.iloc[cells // len(frame)].reset_index(drop=True)
    long[frame.index.name or "step"] = frame.index[cells % len(frame)]
    for suffix, part in parts.items():
        for kind in pd.unique(kinds).tolist():
            is_own, values = (kinds == kind)[columns], np.full(len(cells), np.nan)
            values[lines[is_own]] = part.to_numpy()[rows[is_own], columns[is_own]]
            long[kind + suffix] = values
    long.attrs["is_long"] = True
    return long


def _labels(layout: LongLayout | None, names: list[str]) -> pd.DataFrame:
    """A row of keys for each of these wide columns, and its `value` if they differ in that."""
    if layout is None:
        return pd.DataFrame({"series": names})
    places, kinds = zip(*map(layout.columns.__getitem__, names), strict=True)
    labels = layout.keys.iloc[list(places)].reset_index(drop=True)
    return labels if len(set(kinds)) == 1 else labels.assign(value=kinds)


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
    labels = _labels(table.long, names)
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
