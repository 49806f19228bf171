"""Forecasts that anyone could see were wrong, and the backtest."""

import numpy as np
import pandas as pd
import pytest

import tsfast
from tests.training.cases import SERIES, long_table, quick_fit, weekly
from tsfast.data import DataError

MONTHS = pd.date_range("2005-01-01", periods=160, freq="MS")
each_way = pytest.mark.parametrize("pooled", [False, True])


def line(start, slope):
    noise = np.random.default_rng(0).normal(0, 0.3, len(MONTHS))
    return pd.DataFrame({"y": start + slope * np.arange(len(MONTHS)) + noise}, MONTHS)


@each_way
@pytest.mark.parametrize(("start", "slope"), [(100, 4), (130, -1)])
def test_a_steady_rise_or_fall_goes_on_even_below_zero(start, slope, pooled):
    data = line(start, slope)
    forecast = tsfast.fit(data, "dlinear", pooled=pooled).predict(data)["y"]
    np.testing.assert_allclose(forecast, start + slope * (160 + np.arange(12)), atol=2)


@each_way
def test_the_floor_holds_only_while_the_series_has_not_been_negative(pooled):
    data = line(130, -1)
    model = tsfast.fit(data[:125], "dlinear", pred_len=10, pooled=pooled)
    assert model.predict(data[:125])["y"].min() == 0
    assert model.predict(data)["y"].max() < -25


@each_way
@pytest.mark.parametrize("name", ["scinet", "scacd"])
def test_mostly_zero_demand_is_forecast_at_its_mean(name, pooled):
    rng = np.random.default_rng(0)
    demand = pd.DataFrame(rng.poisson(4, (1500, 2)) * (rng.random((1500, 2)) < 0.2))
    model = quick_fit(name, demand.add_prefix("x"), seq_len=48, lr=1e-2, epochs=3, pooled=pooled)
    table = model.backtest(demand.add_prefix("x"))
    assert table["forecast"].mean() == pytest.approx(table["truth"].mean(), rel=0.2)


@each_way
@pytest.mark.parametrize("absent", [3, 40])
def test_values_that_have_not_come_in_do_not_flatten_a_forecast(absent, pooled):
    data = pd.DataFrame({"a": weekly(0, 400), "b": weekly(0, 400 - absent, 1)})
    forecast = tsfast.fit(data, "dlinear", pred_len=7, pooled=pooled).predict(data)
    np.testing.assert_allclose(forecast["b"], weekly(400, 407, 1, noise=0), rtol=0.05)


@each_way
def test_empty_rows_for_the_coming_days_are_forecast(pooled):
    known = weekly(0, 200).to_frame("sales")
    padded = known.reindex(weekly(0, 214).index)
    expected = tsfast.fit(known, "dlinear", pred_len=7, pooled=pooled).predict(known)
    model = tsfast.fit(padded, "dlinear", pred_len=7, pooled=pooled)
    pd.testing.assert_frame_equal(model.predict(padded), expected, check_freq=False)


def test_a_column_that_starts_late_does_not_stop_a_mixed_fit():
    data = pd.DataFrame({"old": weekly(0, 300), "new": weekly(250, 300, 1)})
    forecast = tsfast.fit(data, "dlinear", pred_len=7, pooled=False).predict(data)
    np.testing.assert_allclose(forecast["new"], weekly(300, 307, 1, noise=0), rtol=0.05)


@pytest.mark.parametrize("is_dated", [True, False])
def test_the_baseline_repeats_a_season_that_is_longer_than_the_input(is_dated):
    steps = np.arange(1500)
    heat = pd.Series(np.sin(steps * np.pi / 48) + np.random.default_rng(0).normal(0, 0.05, 1500))
    heat = heat.set_axis(pd.date_range("2024", periods=1500, freq="15min")) if is_dated else heat
    baseline = quick_fit(data=heat.rename("heat"), epochs=1).report["baseline"]
    assert (baseline["name"], baseline["season"]) == ("seasonal naive", 96)
    expected = heat.diff(96)[1200:].abs().mean()
    assert baseline["mae_in_own_units"]["heat"] == pytest.approx(expected, rel=0.03)


@each_way
def test_a_backtest_has_what_predict_would_have_said(pooled):
    data = SERIES.copy()
    data.iloc[385:388, 1] = np.nan
    model = quick_fit("scinet", data, pooled=pooled)
    table = model.backtest(data, origins=4, step=3)
    assert list(table) == ["series", "origin", "time", "truth", "forecast"]
    assert list(table["origin"].unique()) == list(data.index[384:394:3])
    for origin, rows in table.groupby("origin"):
        wide = rows.pivot(index="time", columns="series")
        expected = model.predict(data[:origin])
        np.testing.assert_allclose(wide["forecast"][data.columns], expected, rtol=1e-3, atol=1e-7)
        np.testing.assert_array_equal(wide["truth"][data.columns], data.loc[expected.index])


def test_a_backtest_of_the_test_part_has_the_reports_errors():
    model = quick_fit()
    table = model.backtest(SERIES)
    errors = (table["forecast"] - table["truth"]).abs().groupby(table["series"]).mean()
    assert errors.to_dict() == pytest.approx(model.report["test"]["mae_in_own_units"], rel=1e-3)


def test_a_long_tables_backtest_has_its_keys_and_each_series_own_origins():
    data = long_table({"a": (0, 200), "b": (20, 150)})
    table = quick_fit("scacd", data).backtest(data, origins=2, quantiles=[0.1, 0.9])
    assert list(table)[:3] == ["unique_id", "origin", "time"] and len(table) == 2 * 2 * 6
    assert list(table.groupby("unique_id")["time"].max()) == list(data["ds"][[199, 329]])
    assert (table["forecast_q0.1"] < table["forecast_q0.9"]).all()


def test_a_backtest_names_what_it_cannot_do():
    model = quick_fit()
    with pytest.raises(DataError, match="has 400 rows, and the model needs at least 429"):
        model.backtest(SERIES, origins=400)
    with pytest.raises(ValueError, match="step"):
        model.backtest(SERIES, step=0)
