"""Generated data, after appendix B of the AdaWaveNet paper."""

import numpy as np
import pandas as pd


def demo_series(rows: int = 4000, *, seed: int = 0) -> pd.DataFrame:
    """Three hourly signals with cycles, a drift and noise. One also has short bursts."""
    hours = np.arange(rows)
    day, week, drift = 2 * np.pi * hours / 24, 2 * np.pi * hours / 168, hours / rows
    burst = np.exp(-(((hours % 500 - 250) / 20) ** 2))
    signals = {
        "transient": np.sin(day / 2) + burst * np.sin(5 * day) + drift,
        "traffic": np.sin(day) + 0.5 * np.sin(2 * day) + np.sin(week) + 0.5 * drift,
        "electricity": 5 * np.sin(week / 4) + 2 * np.sin(week / 2) + 3 * np.sin(day) + 2 * drift,
    }
    noise = np.random.default_rng(seed).normal(0, 0.2, (rows, len(signals)))
    index = pd.date_range("2024-01-01", periods=rows, freq="h", name="time", unit="us")
    return pd.DataFrame(signals, index) + noise
