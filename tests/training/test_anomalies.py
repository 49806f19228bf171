import numpy as np
import pandas as pd
import pytest

from benchmarks.accuracy.anomalies import FAULTS, ranks_of
from tests.training.cases import quick_fit
from tsfast.training import anomalies

PERIOD = 24


def pulses(seed):
    """Each upstroke is far noisier than the rest of its cycle."""
    phase = np.arange(1500) % PERIOD
    noise = np.random.default_rng(seed).normal(size=len(phase)) * np.where(phase == 0, 0.3, 0.03)
    return pd.DataFrame({"y": np.exp(-phase / 6) + 0.3 * np.sin(phase * np.pi / 4) + noise})


@pytest.fixture(scope="module")
def model():
    return quick_fit("scinet", pulses(0), seq_len=48, epochs=8, lr=1e-2)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_the_strongest_event(model, fault):
    assert set(ranks_of(model, pulses(1), PERIOD, fault)) == {1}


def test_a_row_is_judged_by_its_own_usual_error(model):
    data, row = pulses(1), 30 * PERIOD + 15
    data.iloc[row] += 0.4  # Less than many an upstroke's noise.
    assert model.events(data)["peak"][1] == row


def test_events_reach_down_to_half_their_peak():
    score = pd.Series(0.0, pd.date_range("2020", periods=100))
    score.iloc[:3], score.iloc[20:25], score.iloc[99] = np.nan, [4.5, 6, 1, 10, 5], 12
    day = score.index
    assert list(anomalies.events(score).itertuples(name=None)) == [
        (1, day[99], day[99], day[99], 12),
        (2, day[21], day[24], day[23], 10),
    ]
    assert anomalies.events(score / 10).empty


def test_a_second_peak_is_not_lost_in_a_flank():
    score = pd.Series([20, *[5] * 30, 15, 0], dtype=float)
    assert anomalies.events(score)["peak"].tolist() == [0, 31]


@pytest.mark.parametrize("rows", [49, 50, 60])
def test_a_file_barely_longer_than_the_input(model, rows):
    assert model.anomalies(pulses(1)[:rows])["score"].count() == rows - 48
