"""What `fit` and its model take, what a checkpoint remembers of it, and who may write that."""

import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tsfast
from tests.training.cases import SERIES, quick_fit
from tsfast.data.reader import Request

LONG = SERIES.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")


def test_a_long_table_gets_a_long_forecast():
    model = quick_fit("scacd", LONG)
    wide, long = (model.predict(data, quantiles=[0.9]) for data in (SERIES, LONG))
    assert list(long.columns) == ["unique_id", "ds", "y", "y_q0.9"]
    for name, rows in long.groupby("unique_id"):
        assert rows["ds"].tolist() == wide.index.tolist()
        np.testing.assert_array_equal(rows[["y", "y_q0.9"]], wide[[name, f"{name}_q0.9"]])
    assert tsfast.data.to_csv(long).startswith("unique_id,ds,y,y_q0.9\n")


def test_a_series_and_an_array():
    model, column = quick_fit(), SERIES["traffic"]
    np.testing.assert_array_equal(model.predict(SERIES.to_numpy()), model.predict(SERIES))
    expected = quick_fit(data=column.to_frame()).predict(column.rename(None))
    pd.testing.assert_frame_equal(quick_fit(data=column).predict(column), expected)
    np.testing.assert_array_equal(
        quick_fit(data=column.to_numpy()).predict(column.to_numpy()), expected
    )


@pytest.mark.parametrize("beforehand", [False, True])
def test_a_checkpoint_remembers_how_its_file_was_read(tmp_path, beforehand):
    clean = SERIES[["traffic"]].round(3).set_axis(pd.date_range("2020-01-20", periods=400))
    dirty = clean.assign(remark=["1 visit", "closed"] * 200)
    clean.iloc[-3, 0], dirty.iloc[-3, 0] = np.nan, -9999
    path, options = tmp_path / "a.csv", {"columns": ["traffic"], "missing": [-9999], "decimal": ","}
    dirty.to_csv(path, sep=";", decimal=",", date_format="%d/%m/%Y")
    data = tsfast.data.read(path, **options) if beforehand else Request(path, options)
    expected = quick_fit(data=data, seq_len=4, out=tmp_path / "run").predict(clean)
    model = tsfast.load(tmp_path / "run")
    pd.testing.assert_frame_equal(model.predict(path), expected)
    # Alone, these dates could be months. The other file has none of the first one's habits.
    dirty[-22:-16].to_csv(path, sep=";", decimal=",", date_format="%d/%m/%Y")
    clean[-22:-16].to_csv(tmp_path / "b.csv")
    for other in (path, tmp_path / "b.csv"):
        pd.testing.assert_frame_equal(model.predict(other), model.predict(clean[-22:-16]))


def test_a_forecast_keeps_to_the_trading_hours():
    hours = pd.date_range("2024-01-01 09:00", periods=406, freq="bh", unit="us")
    model = quick_fit(data=SERIES.set_axis(hours[:400]), seq_len=6)
    for rows in (400, 6):
        forecast = model.predict(SERIES.set_axis(hours[:400])[-rows:])
        assert forecast.index.tolist() == hours[400:].tolist()


def test_a_second_run_is_refused_at_once(tmp_path):
    def second(*_):
        for options in ({}, {"overwrite": True}, {"resume": True}):
            with pytest.raises(FileExistsError, match="another run is writing"):
                quick_fit(out=tmp_path, **options)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        quick_fit(out=tmp_path, progress=second)
    assert quick_fit(out=tmp_path).report["epochs"] == 2


def test_a_killed_run_leaves_no_lock(tmp_path):
    code = (
        "import os, sys, tsfast; tsfast.fit(tsfast.data.demo_series(600), 'dlinear', "
        "out=sys.argv[1], progress=lambda *_: os.kill(os.getpid(), 9))"
    )
    killed = subprocess.run([sys.executable, "-c", code, tmp_path], timeout=120)
    assert killed.returncode == -signal.SIGKILL and not any(tmp_path.iterdir())
    assert quick_fit(out=tmp_path).report["epochs"] == 2


def test_a_failed_run_leaves_no_folder(tmp_path):
    with pytest.raises(tsfast.data.DataError):
        quick_fit(data=SERIES[:20], out=tmp_path / "run")
    assert not any(tmp_path.iterdir())
