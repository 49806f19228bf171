import numpy as np
import pandas as pd
import pytest
import torch

from tests.training.cases import quick_fit
from tsfast.training import intervals
from tsfast.training.examples import Examples
from tsfast.training.trained import Finish

ROWS = 2000


def noisy(factor):
    """Its noise grows by the factor some horizons before the test part."""
    t = np.arange(ROWS)
    noise = np.random.default_rng(0).normal(size=ROWS) * np.where(t < 0.7 * ROWS, 0.3, 0.3 * factor)
    return pd.DataFrame({"y": np.sin(t * np.pi / 6) + noise})


@pytest.fixture(scope="module")
def model():
    return quick_fit("scacd", noisy(1), epochs=4, lr=1e-2)


@pytest.mark.parametrize("factor", [0.2, 1, 4])
def test_intervals_cover_when_the_noise_has_changed(model, factor, monkeypatch):
    def covers():
        return 0.85 <= model.evaluate(noisy(factor))["test"]["coverage_90"] <= 0.95

    assert covers()
    monkeypatch.setattr(model, "_finish", Finish())  # As calibrated on the first noise.
    assert covers() == (factor == 1)


def test_a_width_uses_no_row_after_its_input(model):
    def factors(data):
        examples = Examples(data, model._scaler, model._settings, torch.device("cpu"))
        return intervals.factors_for(model._network.eval(), examples, range(1000, 1200))[:, 0]

    first_changed, changed = 1100, noisy(1)
    changed.iloc[first_changed:] += 50
    differs = (factors(noisy(1)) != factors(changed)).nonzero()
    # The first window whose input holds that row.
    assert 1000 + int(differs[0]) == first_changed - model._settings.seq_len + 1


def test_predict_follows_the_recent_errors(model):
    def width(data):
        forecast = model.predict(data, quantiles=[0.05, 0.95])
        return (forecast["y_q0.95"] - forecast["y_q0.05"]).mean()

    erratic = noisy(1)  # The model's own input, the last 24 rows, stays.
    erratic.iloc[-200:-24] = np.random.default_rng(0).permutation(erratic.iloc[-200:-24])
    assert width(erratic) > 1.25 * width(noisy(1))
