"""The season of a table's series."""

import numpy as np
import pandas as pd

from tsfast.data.scaling import spans
from tsfast.data.timeline import season_of

_MOST_SERIES, _MOST_ROWS = 256, 8192
_LEAST_SHARE = 0.04


def season_for(frame: pd.DataFrame) -> int:
    """By its dates, or else by its values."""
    is_dated = isinstance(frame.index, pd.DatetimeIndex)
    return season_of(frame.index) if is_dated else season_in(frame.to_numpy())


def season_in(values: np.ndarray) -> int:
    """Of `[rows, series]`, or 1. It does not read the last fifth of a series, which tests a model.

    A value differs less from that of a season before than from those half a season either side of
    that. The dip, as a share, must pass what chance gives in so few seasons.
    """
    chosen = values[:, :: -(-values.shape[1] // _MOST_SERIES)]
    columns = [
        own[first : end - (end - first) // 5][-_MOST_ROWS:]
        for own, first, end in zip(chosen.T, *spans(chosen), strict=True)
    ]
    dips = [_dips(own) for own in columns if len(own) >= 8]
    dips = [own for own in dips if np.isfinite(own).all()]
    if not dips:
        return 1
    total, count, rows = np.zeros((3, max(map(len, dips))))
    for own in dips:
        total[: len(own)] += own
        count[: len(own)] += 1
        rows[: len(own)] += 2.5 * len(own)
    dip, lags = total / count, np.arange(len(total))
    # Series are rarely independent, so they count as the root of their number.
    margin = dip - _LEAST_SHARE - np.sqrt((lags + 4) / (rows / np.sqrt(count)))
    margin[(lags < 2) | (2 * count < len(dips))] = 0
    if margin[best := int(margin.argmax())] <= 0:
        return 1
    parts = [round(best / n) for n in range(best // 2, 0, -1) if min(best % n, -best % n) <= 1]
    season = next(part for part in parts if dip[part] >= 0.7 * dip[best])
    near = range(season - season // 8, min(season + season // 8 + 1, len(dip)))
    return max(near, key=lambda lag: dip[lag::lag][:4].mean())


@np.errstate(all="ignore")
def _dips(series: np.ndarray) -> np.ndarray:
    """For each lag up to two fifths of the length."""
    steps, seen = np.arange(len(series)), ~np.isnan(series)
    y = np.interp(steps, steps[seen], series[seen]) if seen.any() else series
    y = y - y.mean()
    centred = steps - steps.mean()
    rest = y - centred * (centred @ y) / (centred @ centred)
    y = rest if rest.std() > 1e-9 * y.std() else rest * np.nan
    products = np.fft.irfft(np.abs(np.fft.rfft(y, 2 * len(y))) ** 2)[: len(y)]
    squares = (y * y).cumsum()[::-1] + (y * y)[::-1].cumsum()[::-1]
    differences = (squares - 2 * products) / (len(y) - steps)
    lags, sums = np.arange(2, 2 * len(y) // 5 + 1), differences.cumsum()
    # The mean over one whole season that is centred on the lag.
    around = np.interp(1.5 * lags - 0.5, steps, sums) - np.interp(0.5 * lags - 0.5, steps, sums)
    return np.concatenate([[0, 0], 1 - differences[lags] * lags / around])
