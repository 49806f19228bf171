"""Quick runs on a short generated series."""

import numpy as np
import pandas as pd

import tsfast
from tests.models.cases import SMALL

# Three columns of very different scale.
SERIES = tsfast.data.demo_series(400) * [1e-3, 1e4, 1] + [0, 5e5, -20]


def quick_fit(name="dlinear", data=SERIES, settings=None, **options):
    options = {"seq_len": 24, "pred_len": 6, "epochs": 2} | options
    own = SMALL[name][1] | (settings or {})
    return tsfast.fit(data, name.removesuffix("-mixed"), settings=own, **options)


def weekly(first, end, kind=0, noise=0.01):
    """Days with a weekly pattern. The `kind` decides its phase and its scale."""
    days = np.arange(first, end)
    y = 1 + 0.3 * np.sin(2 * np.pi * (days + kind) / 7)
    y += np.random.default_rng(kind).normal(0, noise, len(days))
    return pd.Series(y * 30.0**kind, pd.date_range("2022-01-01", periods=end)[first:])


def long_table(spans, noise=0.01):
    """`spans` has each series' first day, and the day after its last."""
    parts = {name: weekly(*span, kind, noise) for kind, (name, span) in enumerate(spans.items())}
    return pd.concat(parts, names=["unique_id", "ds"]).rename("y").reset_index()
