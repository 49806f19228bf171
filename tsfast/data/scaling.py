"""Standardisation by the training rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsfast.data._problems import DataError, listed


@dataclass(frozen=True)
class Scaler:
    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Scaler":
        if (empty := rows.count() == 0).any():
            raise DataError(
                f"column {listed(list(rows.columns[empty]))} has no value in the {len(rows)} "
                "training rows; leave it out with --columns"
            )
        mean, std = rows.mean().to_numpy(), rows.std(ddof=0).to_numpy()
        if not np.isfinite(std).all():
            raise DataError(f"column {listed(list(rows.columns[~np.isfinite(std)]))} is too large")
        # A constant column has only rounding noise for a spread.
        return cls(mean, np.where(std > 1e-12 * np.abs(mean), std, 1.0))

    def standardise(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """float32 values without NaN, and where they were observed.

        A missing value takes the last one before it, or the training mean if there is none, so no
        row ever learns of a later one.
        """
        filled = (frame.ffill().to_numpy() - self.mean) / self.std
        values = np.ascontiguousarray(np.nan_to_num(filled), dtype=np.float32)
        return values, np.array(frame.notna().to_numpy(), order="C")
