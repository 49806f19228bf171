import io
import json
import os
import re
import signal
import subprocess
import sys

import pandas as pd
import pytest

import tsfast
from tests.processes import started, two_processes
from tests.training.cases import SERIES
from tsfast import cli

SMALL = ["--seq-len", "24", "--pred-len", "6"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def file():
    SERIES.rename(columns={"traffic": "=1+1"}).to_csv("data.csv")
    return "data.csv"


@pytest.fixture
def run(monkeypatch, capfd):
    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["tsfast", *arguments])
        with pytest.raises(SystemExit) as caught:
            cli.main()
        out, error = capfd.readouterr()
        assert caught.value.code == code, error
        return error if code else out

    return run


def table(text):
    return pd.read_csv(io.StringIO(text), index_col=0, parse_dates=True)


def test_bench_runs_its_usual_calls(run, monkeypatch):
    monkeypatch.setattr("tsfast.cli._timing.microseconds", lambda work, _: [work(), 7.0][1])
    rows = json.loads(run("bench", "--device", "cpu", "--no-compile", "--json"))["rows"]
    assert {"sci_tree", "wavelet_analysis", "SCACD"} < rows.keys()
    for name, row in rows.items():
        assert (row["check"], row["notes"]) == ("ok", []), name
        assert row["microseconds"] == {"tsfast": 7, "eager": 7}


def test_info_and_inspect(run, file):
    info = json.loads(run("info", "--check", "--json"))
    assert info["ops"]["sci_tree"]["cpu"] == "cpu (checked)" and info["threads"] >= 1
    assert "instruction set" in run("info") and "electricity" in run("inspect", file)
    facts = json.loads(run("inspect", file, "--columns", "electricity,transient", "--json"))
    assert (facts["rows"], facts["frequency"], facts["end"]) == (400, "h", "2024-01-17T15:00:00")
    assert facts["means"] == pytest.approx(SERIES[facts["columns"]].mean().tolist())


def test_a_pooled_fit_and_its_backtest(run, file):
    options = ["--model", "dlinear", *SMALL, "--epochs", "1", "--pooled", "--out", "run", "--json"]
    assert json.loads(run("fit", file, *options))["pooled"]
    text = run("backtest", "run", file, "--origins", "3", "--step", "6", "--columns", "transient")
    rows = pd.read_csv(io.StringIO(text), parse_dates=["origin", "time"])
    assert list(rows) == ["series", "origin", "time", "truth", "forecast"]
    assert list(rows["time"]) == list(SERIES.index[-18:])
    assert list(rows["truth"]) == pytest.approx(list(SERIES["transient"][-18:]))


def test_demo(run):
    out = run("demo")
    assert "seasonal naive" in out and "on the cpu backend" in out
    for model in ("SCINet", "AdaWaveNet", "SCA-Net", "SCACD"):
        assert re.search(rf"{model} +[\d.]+ +[\d.]+ +[\d.]+x", out)


def test_the_demo_writes_its_series_and_overwrites_nothing(run):
    run("demo", "--write", "data.csv")
    expected = tsfast.data.demo_series()
    pd.testing.assert_frame_equal(
        tsfast.data.read("data.csv"), expected, check_freq=False, rtol=1e-6
    )
    assert "exists" in run("demo", "--write", "data.csv", code=1)


def test_fit_then_use_the_model(run, file, tmp_path):
    options = ["--model", "scacd", "--epochs", "1", "--set", "hidden=8", "--set", "attention=False"]
    report = json.loads(run("fit", file, *SMALL, *options, "--s3", "2,3", "--out", "run", "--json"))
    assert report["backend"] == "cpu" and report["seconds"] > 0 and len(report["s3_order"]) == 2
    assert {"mse", "mae", "windows", "crps", "coverage_90"} <= report["test"].keys()
    assert json.loads(run("evaluate", "run", file, "--json"))["test"] == report["test"]
    assert "371 test windows" in run("evaluate", "run", file, "--split", "all")
    text = run("predict", "run", file, "--quantiles", "0.1,0.9", "--plot", "forecast.png")
    assert table(text).index[0] == pd.Timestamp("2024-01-17 16:00")
    assert {"'=1+1", "'=1+1_q0.9"} <= set(table(text).columns)
    assert (tmp_path / "forecast.png").read_bytes().startswith(b"\x89PNG")
    assert run("anomalies", "run", file, "--out", "scores.csv") == ""
    assert len(table((tmp_path / "scores.csv").read_text())) == 400


@pytest.mark.parametrize(("task", "rows"), [("impute", 400), ("upsample", 800)])
def test_the_other_tasks(run, file, task, rows):
    out = run(
        "fit",
        file,
        "--model",
        "adawavenet",
        "--task",
        task,
        *SMALL,
        "--epochs",
        "1",
        "--out",
        "run",
    )
    assert "linear interpolation" in out
    assert table(run(task, "run", file)).shape == (rows, 3)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["inspect", "absent.csv"], 1, "absent.csv: No such file or directory"),
        (["inspect", "."], 1, "Is a directory"),
        (["fit", "data.csv", "--epochs", "many"], 2, "--epochs"),
        (["fit", "data.csv", "--colour"], 2, "No such option"),
        (["fit", "data.csv", "--model", "arima"], 1, "model must be one of 'scinet'"),
        (["fit", "data.csv", "--set", "levels"], 1, "--set takes NAME=VALUE"),
        (["fit", "data.csv", *SMALL, "--set", "levels=deep"], 1, "levels must be an integer"),
        (["fit", "data.csv", "--pred-len", "96"], 1, "the data has 400 rows, and at least"),
        (["predict", "absent", "data.csv"], 1, "absent holds no tsfast model"),
        (["impute", "run", "data.csv", "--out", "data.csv"], 1, "would overwrite the input"),
    ],
)
def test_an_error_is_one_line(run, file, arguments, code, message):
    (line,) = run(*arguments, code=code).splitlines()
    assert line.startswith("error: ") and message in line


def command(*arguments):
    return [sys.executable, "-m", "tsfast", *arguments]


def test_a_killed_run_resumes_and_forecasts_in_a_new_process(run, file):
    options = ["fit", file, *SMALL, "--epochs", "40", "--patience", "40", "--json"]
    with started(command(*options, "--out", "run"), stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("epoch 3"))
        process.send_signal(signal.SIGKILL)
    assert len(tsfast.load("run").predict(file)) == 6
    resumed, unbroken = (
        json.loads(run(*options, *more)) for more in (["--out", "run", "--resume"], [])
    )
    assert resumed["test"]["mse"] == pytest.approx(unbroken["test"]["mse"], rel=1e-5)
    printed = subprocess.run(
        command("predict", "run", file), capture_output=True, text=True, check=True, timeout=200
    )
    assert table(printed.stdout).index.equals(
        pd.date_range("2024-01-17 16:00", periods=6, freq="h")
    )


def test_ctrl_c_and_a_second_run_on_the_same_cores(file):
    options = ["fit", file, *SMALL, "--patience", "9999", "--epochs"]
    piped = {"stderr": subprocess.PIPE, "text": True, "env": os.environ | {"OMP_NUM_THREADS": "2"}}
    with started(command(*options, "9999", "--out", "run"), **piped) as first:
        next(line for line in first.stderr if line.startswith("epoch 2"))
        second = subprocess.run(command(*options, "2"), timeout=200, **piped)
        first.send_signal(signal.SIGINT)
        last_words = first.stderr.read()
    assert (first.returncode, second.returncode) == (130, 0)
    assert last_words.endswith("error: interrupted\n") and "Traceback" not in last_words
    assert len(tsfast.load("run").predict(file)) == 6


def test_two_processes_match_one(run, file):
    # 251 training windows leave one process without any in the last batch, and 75 test windows do
    # not divide by two either. The empty cells give the processes different counts.
    SERIES.mask(SERIES.diff() > 0.5 * SERIES.std()).to_csv(file)
    options = [
        "fit",
        file,
        *SMALL,
        "--epochs",
        "2",
        "--batch-size",
        "25",
        "--set",
        "dropout=0",
        "--json",
    ]
    two = json.loads(two_processes("-m", "tsfast", *options, "--out", "run"))
    one = json.loads(run(*options))
    assert (two["processes"], two["test"]["windows"]) == (2, 75)
    for part in ("validation", "test", "baseline"):
        assert two[part]["mse"] == pytest.approx(one[part]["mse"], rel=1e-4)
    assert tsfast.load("run").evaluate(file)["test"]["mse"] == pytest.approx(
        two["test"]["mse"], rel=1e-5
    )
