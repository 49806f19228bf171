import numpy as np
import pandas as pd
import pytest

from tests.training.cases import SERIES, quick_fit


def test_a_target_in_the_middle_comes_back_dated_and_in_its_own_units():
    trained = quick_fit("scinet", target=["traffic"], epochs=5, lr=1e-2)
    forecast = trained.predict(SERIES[:-6].iloc[::-1, ::-1].assign(other=1.0))
    assert list(forecast.columns) == ["traffic"] and forecast.index.equals(SERIES.index[-6:])
    assert (forecast["traffic"] - SERIES["traffic"][-6:]).abs().mean() < SERIES["traffic"].std()


def test_dates_of_a_single_step_of_a_calendar_model_and_of_a_file_without_any():
    single = quick_fit("scinet", settings={"single_step": True}).predict(SERIES[:-6])
    assert single.index.tolist() == [SERIES.index[-1]]
    assert (
        quick_fit("scanet-mixed", settings={"calendar": True})
        .predict(SERIES[:-6])
        .index.equals(SERIES.index[-6:])
    )
    assert quick_fit().predict(SERIES.reset_index(drop=True)).index.tolist() == list(
        range(400, 406)
    )


def test_quantiles_are_ordered_and_repeat():
    trained = quick_fit("scacd")
    forecast = trained.predict(SERIES, quantiles=[0.05, 0.95])
    assert (forecast["traffic_q0.05"] < forecast["traffic"]).all()
    assert (forecast["traffic"] < forecast["traffic_q0.95"]).all()
    pd.testing.assert_frame_equal(forecast, trained.predict(SERIES, quantiles=[0.05, 0.95]))


def test_data_that_does_not_fit_the_model(caplog):
    trained = quick_fit()
    for call, message in (
        (lambda: trained.predict(SERIES[:10]), "has 10 rows, and the model needs at least 24"),
        (lambda: trained.predict(SERIES.iloc[:, 1:]), "there is no column 'transient'"),
        (lambda: trained.predict(SERIES, quantiles=[0.5]), "quantiles need the model scacd"),
        (lambda: trained.impute(SERIES), "trained with --task forecast, and that needs impute"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    trained.predict(SERIES[::2])
    assert "frequency is '2h', but the model was trained for 'h'" in caplog.text


def test_imputation_fills_every_hole_and_touches_nothing_else():
    holed = SERIES.assign(other=np.pi).drop(SERIES.index[50:52])
    holed.iloc[::9, 0] = holed.iloc[200:260, 2] = np.nan
    filled = quick_fit("adawavenet", task="impute").impute(holed)
    assert filled.index.equals(SERIES.index) and filled[SERIES.columns].notna().all(axis=None)
    assert filled.reindex(holed.index).where(holed.notna()).equals(holed)
    assert ((filled - SERIES).abs() / SERIES.std())["traffic"].max() < 1


def test_upsampling_keeps_the_given_rows():
    fine = quick_fit("adawavenet", task="upsample", ratio=2).upsample(SERIES[::2])
    assert fine.index.equals(SERIES.index) and fine[::2].equals(SERIES[::2])
    assert ((fine - SERIES).abs() / SERIES.std()).mean(axis=None) < 0.2


@pytest.mark.parametrize("row", [200, 399])
def test_a_planted_spike_is_the_top_anomaly(row):
    spiked = SERIES.copy()
    spiked.iloc[row, 2] += 60
    result = quick_fit(epochs=4, lr=1e-2).anomalies(spiked)
    assert result.index.equals(SERIES.index) and result["rank"].iloc[row] == 1
    assert result["score"].isna().tolist() == [True] * 24 + [False] * 376
