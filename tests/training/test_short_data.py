"""What `fit` chooses when it is told nothing, and what holds a forecast in bounds."""

import numpy as np
import pandas as pd
import pytest
import torch

import tsfast
from tests.training.cases import SERIES, quick_fit
from tsfast.data.splits import windows_fit
from tsfast.training import sizing
from tsfast.training.examples import window_rows
from tsfast.training.settings import MODELS, resolve
from tsfast.training.steadying import _earns_drift


def monthly(rows=144):
    t, noise = np.arange(rows), np.random.default_rng(0).normal(size=rows)
    values = (100 + 2 * t) * (1 + 0.2 * np.sin(t * np.pi / 6) + 0.02 * noise)
    return pd.Series(values, pd.date_range("1990", periods=rows, freq="MS"), name="riders")


@pytest.mark.parametrize("season", [1, 4, 7, 12, 24, 52, 96])
@pytest.mark.parametrize("task", ["forecast", "impute", "upsample"])
def test_no_length_above_the_minimum_is_refused(season, task):
    wanted = resolve("adawavenet", None, {"task": task})
    least = sizing.LEAST_ROWS if task == "forecast" else 200
    for rows in (*range(least, 600), 3000, 20_000):
        chosen = sizing.chosen_for(wanted, {"task"}, rows, season)
        settings = resolve("adawavenet", None, {"task": task, **chosen})
        assert windows_fit(settings.split, rows, *window_rows(settings)), (rows, chosen)


@pytest.mark.parametrize("model", MODELS)
def test_twelve_years_of_months_need_no_options(model, caplog):
    with caplog.at_level("INFO", "tsfast"):
        trained = tsfast.fit(monthly(), model)
    assert "chose for 144 rows: --seq-len 36 --pred-len 12 --steady" in caplog.text
    assert trained.report["test"]["mse"] < trained.report["baseline"]["mse"]
    assert trained.predict(monthly()).index[-1] == pd.Timestamp("2002-12-01")


def test_what_the_caller_gives_is_kept():
    given = {"seq_len": 20, "pred_len": 3, "epochs": 2}
    assert tsfast.fit(monthly(), "dlinear", **given).report["chosen"] == {}
    chosen = tsfast.fit(monthly(), "dlinear", pred_len=3, steady=False, epochs=2).report["chosen"]
    assert chosen == {"seq_len": 24}
    assert sizing.chosen_for(resolve("scinet", None, {}), (), 20_000, 24) == {}


def test_too_few_rows_name_the_flags():
    with pytest.raises(tsfast.data.DataError, match=r"29 rows.*from 30 up.*--seq-len, --pred-len"):
        tsfast.fit(monthly(29))
    with pytest.raises(tsfast.data.DataError, match="--seq-len"):
        tsfast.fit(monthly(), seq_len=96, pred_len=48)


def test_losing_to_the_baseline_is_said(caplog):
    cycle = np.tile(np.random.default_rng(0).normal(size=24), 20)
    report = quick_fit(data=pd.Series(cycle, pd.date_range("2020", periods=480, freq="h"))).report
    assert report["validation_baseline"] == {"mse": 0, "beaten": False}
    assert "the model loses to seasonal naive" in caplog.text
    caplog.clear()
    assert quick_fit(epochs=15, lr=1e-2, lr_decay=0.9).report["validation_baseline"]["beaten"]
    assert "loses" not in caplog.text


@pytest.mark.parametrize("name", ["scinet", "scanet-mixed"])
def test_a_steady_forecast_stays_near_the_linear_one_on_unseen_inputs(name):
    network = quick_fit(name, steady=True)._network.eval()
    steadying, x = network.steadying, 30 * torch.randn(64, 24, 3).cumsum(1)
    with torch.no_grad():
        alone, steadied = network.unsteadied(x, {}), network.predict(x, {})
    linear = steadying.linear @ x
    assert (alone - linear).abs().max() > 10 * steadying.limit.max()
    assert ((steadied - linear).abs() <= steadying.limit + 1e-3).all()


def test_steadying_sees_no_test_row_and_is_stored(tmp_path):
    changed = SERIES.copy()
    changed.iloc[320:] *= 3
    first, second = quick_fit(steady=True, out=tmp_path), quick_fit(data=changed, steady=True)
    assert first.predict(SERIES).equals(second.predict(SERIES))
    assert tsfast.load(tmp_path).predict(SERIES).equals(first.predict(SERIES))


def test_a_run_with_chosen_sizes_resumes_to_the_same_model(tmp_path):
    options = {"data": monthly(), "model": "dlinear"}
    tsfast.fit(**options, epochs=1, out=tmp_path)
    resumed = tsfast.fit(**options, epochs=3, out=tmp_path, resume=True)
    assert resumed.predict(monthly()).equals(tsfast.fit(**options, epochs=3).predict(monthly()))


def test_a_run_begun_before_its_preset_was_refined_resumes(tmp_path, monkeypatch):
    options = {"data": SERIES, "model": "scanet", "preset": "etth1-192-mixed", "out": tmp_path}
    options |= {"split": "70/10/20", "seq_len": 16, "pred_len": 4}
    with monkeypatch.context() as patch:
        patch.setattr("tsfast.training.settings.REFINEMENTS", {})
        tsfast.fit(**options, epochs=1)
    assert tsfast.fit(**options, epochs=2, resume=True)._settings.settings["d_model"] == 16
    assert tsfast.fit(**options, epochs=1, overwrite=True)._settings.settings["d_model"] == 8


def test_counts_stay_non_negative(tmp_path):
    counts = np.random.default_rng(0).poisson(0.3, (400, 2)) - [0, 1e-3]
    data = pd.DataFrame(counts, SERIES.index, ["calls", "balance"])
    options = {"quantiles": [0.01]}
    trained = quick_fit("scacd", data, out=tmp_path)
    for model in (trained, tsfast.load(tmp_path)):
        least = model.predict(data, **options).min()
        assert least["calls"] >= least["calls_q0.01"] == 0 > least["balance_q0.01"]
    assert trained.predict(data, **options, allow_negative=True)["calls_q0.01"].min() < 0
    free = quick_fit("scacd", data, allow_negative=True)
    assert free.predict(data, **options)["calls_q0.01"].min() < 0


def test_a_drift_that_helped_in_only_half_of_the_past_is_not_taken():
    plain = np.full(4, 100.0)
    assert not _earns_drift(np.array([20.0, 110, 20, 105]), plain)
    assert _earns_drift(np.array([20.0, 110, 20, 70]), plain)
    assert _earns_drift(np.array([0.0, 0, 20, 70]), np.array([0.0, 0, 100, 100]))
