import logging
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import tsfast
from tests.models.cases import SMALL
from tests.training.cases import SERIES, long_table, quick_fit, weekly
from tsfast.data import DataError
from tsfast.training import pooling

SPANS = {"old": (0, 300), "late": (220, 300), "early": (30, 250), "small": (0, 296)}
TABLE = long_table(SPANS)
POOLED = [name for name in SMALL if not name.endswith("-mixed")]


def own_rows(table, name):
    return table[table["unique_id"] == name].reset_index(drop=True)


@pytest.fixture(scope="module")
def trained():
    return tsfast.fit(TABLE, pred_len=7)


def test_each_series_goes_on_from_its_own_end_at_its_own_scale(trained):
    forecast = trained.predict(TABLE)
    truth = long_table({name: (end, end + 7) for name, (_, end) in SPANS.items()}, noise=0)
    assert trained.report["pooled"]
    pd.testing.assert_frame_equal(forecast, truth, rtol=0.04, check_dtype=False)


@pytest.mark.parametrize("name", POOLED)
def test_a_forecast_needs_no_other_series_and_no_known_name(name):
    model = quick_fit(name, TABLE, epochs=1)
    together = own_rows(model.predict(TABLE), "early")
    alone = own_rows(TABLE, "early")
    pd.testing.assert_frame_equal(model.predict(alone), together, rtol=1e-4)
    new = model.predict(alone.assign(unique_id="new", y=alone["y"] * 1e-3))
    np.testing.assert_allclose(new["y"], together["y"] * 1e-3, rtol=1e-3)
    assert set(new["unique_id"]) == {"new"}


@pytest.mark.parametrize("name", POOLED)
def test_the_module_takes_all_columns_and_treats_each_alone(name):
    module, x = quick_fit(name, TABLE, epochs=1).module.eval(), torch.randn(2, 24, 4)
    y = module(x)
    assert y.shape == (2, 6, 4)
    torch.testing.assert_close(y[..., 2:3], module(x[..., 2:3]), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("count", [3, 400])
def test_no_test_row_reaches_the_model(count):
    frame = pd.DataFrame(50 + np.random.default_rng(0).normal(size=(60, count))).add_prefix("x")
    changed = frame.copy()
    changed.iloc[48:] *= 3
    first, second = (quick_fit("dlinear", own, pooled=True, epochs=1) for own in (frame, changed))
    torch.testing.assert_close(first.module.state_dict(), second.module.state_dict())
    assert first.report["validation"] == second.report["validation"]
    assert first.report["test"]["mse"] != second.report["test"]["mse"]


def test_the_report_is_what_a_loaded_or_pickled_model_scores(trained, tmp_path):
    trained.save(tmp_path)
    for model in (tsfast.load(tmp_path), pickle.loads(pickle.dumps(trained))):
        assert model.evaluate(TABLE)["test"] == trained.report["test"]
    assert list(trained.report["test"]["mae_in_own_units"]) == list(SPANS)


def test_a_pooled_run_resumes_to_the_unbroken_result(tmp_path):
    quick_fit("scinet", TABLE, epochs=1, out=tmp_path)
    resumed = quick_fit("scinet", TABLE, epochs=3, out=tmp_path, resume=True)
    assert resumed.predict(TABLE).equals(quick_fit("scinet", TABLE, epochs=3).predict(TABLE))


def noise(rows, columns):
    return pd.DataFrame(np.random.default_rng(0).random((rows, columns))).add_prefix("x")


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (TABLE, "the table is long"),
        (noise(60, 5).T.add_prefix("d_").rename_axis("id").reset_index(), "each row is a series"),
        (noise(60, 101), "there are more than 100"),
        (noise(90, 2).mask(np.arange(90)[:, None] < [0, 70]), "some start late"),
        (noise(20, 30), "each is too short alone"),
    ],
)
def test_it_says_why_it_pools(data, reason, caplog):
    with caplog.at_level(logging.WARNING, "tsfast"):
        assert tsfast.fit(data, "dlinear", pred_len=2, epochs=1).report["pooled"]
    assert f"since {reason}" in caplog.text and "--no-pooled" in caplog.text


def test_the_flag_decides_either_way_and_results_keep_their_shape():
    assert not quick_fit().report["pooled"]
    for data in (SERIES, long_table({"a": (0, 200), "b": (0, 200)})):
        pooled, mixed = (quick_fit(data=data, pooled=choice) for choice in (True, False))
        assert (pooled.report["pooled"], mixed.report["pooled"]) == (True, False)
        pd.testing.assert_frame_equal(pooled.predict(data), mixed.predict(data), atol=np.inf)


def test_mixing_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(pooling, "_memory", lambda device: 2**30)
    with pytest.raises(DataError, match=r"mixing 1,000 series takes .* --pooled"):
        tsfast.fit(noise(60, 1000), pooled=False)


def test_many_short_series_teach_what_none_could_alone():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=27)
    shapes = rng.normal(size=(7, 300))
    whole = pd.DataFrame(20 + shapes[np.arange(27) % 7], days).add_prefix("item ")
    forecast = tsfast.fit(whole[:24], pred_len=3).predict(whole[:24])
    assert (forecast - whole[24:]).abs().mean(axis=None) < 0.3


def test_too_few_rows_in_all_are_refused():
    with pytest.raises(DataError, match="2 series of at most 9 rows are too few"):
        tsfast.fit(long_table({"a": (0, 9), "b": (0, 9)}), pred_len=2)


def test_columns_side_by_side_share_the_forecasts_rows(trained):
    wide = tsfast.data.read(TABLE)[["old", "small"]]
    forecast = trained.predict(wide)
    assert forecast.index[0] == wide.index[-1] + pd.Timedelta(days=1) and len(forecast) == 7
    np.testing.assert_allclose(forecast["small"], weekly(300, 307, 3, noise=0), rtol=0.04)


def test_a_positive_series_is_not_forecast_far_below_its_troughs():
    days = np.arange(300)
    peaks = np.random.default_rng(0).lognormal(6, 0.5, (300, 4)) * (days % 7 < 5)[:, None]
    data = pd.DataFrame(10 + peaks).add_prefix("x")
    model = quick_fit("dlinear", data, seq_len=28, pooled=True, lr=0.05)
    assert model.backtest(data, allow_negative=True)["forecast"].min() < 0
    assert model.backtest(data)["forecast"].min() == pytest.approx(8, rel=1e-3)


def test_a_series_without_a_value_is_left_out_and_one_value_is_enough(caplog):
    table = TABLE.assign(y=TABLE["y"].mask(TABLE["unique_id"] == "late"))
    model = quick_fit("dlinear", table)
    assert set(model.predict(table)["unique_id"]) == {*SPANS} - {"late"}
    assert "left out series that have no value: 'late'" in caplog.text
    forecast = model.predict(last := own_rows(TABLE, "old").tail(1))
    assert forecast["ds"][0] == last["ds"].item() + pd.Timedelta(days=1)
    np.testing.assert_allclose(forecast["y"], last["y"].item(), rtol=1e-3)
