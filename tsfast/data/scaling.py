"""Standardisation by the training rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsfast.data._problems import DataError, listed


def spans(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's first row with a value, and the row after its last. Both are 0 without any."""
    seen = ~np.isnan(values)
    return seen.argmax(0), (len(seen) - seen[::-1].argmax(0)) * seen.any(0)


@dataclass(frozen=True)
class Scaler:
    mean: np.ndarray
    std: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, frame: pd.DataFrame, rows: int | np.ndarray, must_vary: bool = False) -> "Scaler":
        """By each column's first `rows`, or by all where those are empty or, if asked, flat."""
        values = frame.to_numpy()
        seen = ~np.isnan(values)
        mean, std = _moments(values, seen & (np.arange(len(values))[:, None] < rows))
        poor = ~_varies(mean, std) if must_vary else np.isnan(mean)
        mean[poor], std[poor] = _moments(values[:, poor], seen[:, poor])
        if (wrong := frame.loc[:, ~np.isfinite(std)]).shape[1]:
            fault = "has no value; leave it out with --columns"
            fault = "is too large" if wrong.count().all() else fault
            raise DataError(f"column {listed(list(wrong.columns))} {fault}")
        return cls(mean, np.where(_varies(mean, std), std, 1.0))

    def standardise(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """float32 values without NaN, and where they were observed.

        A missing value takes the last one before it, or the training mean if there is none, so no
        row ever learns of a later one.
        """
        filled = (frame.ffill().to_numpy() - self.mean) / self.std
        values = np.ascontiguousarray(np.nan_to_num(filled), dtype=np.float32)
        return values, np.array(frame.notna().to_numpy(), order="C")


def _moments(values: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = counted.sum(0)
    mean = values.sum(0, where=counted) / count
    return mean, np.sqrt(np.square(values - mean).sum(0, where=counted) / count)


def _varies(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """A constant column has only rounding noise for a spread."""
    return np.asarray(std > 1e-12 * np.abs(mean))
