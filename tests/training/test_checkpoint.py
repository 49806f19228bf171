import errno
import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import tsfast
from tests.training.cases import SERIES, quick_fit
from tsfast.training import CheckpointError, checkpoint
from tsfast.training.settings import MODELS

# Written by the first release. They are never written again: every later release must open them.
VERSION_1 = Path(__file__).with_name("version_1")


@pytest.mark.parametrize("model", MODELS)
def test_version_1_gives_its_stored_forecast(model):
    expected = tsfast.data.read(VERSION_1 / model / "forecast.csv")
    forecast = tsfast.load(VERSION_1 / model).predict(VERSION_1 / "history.csv")
    pd.testing.assert_frame_equal(forecast, expected, rtol=1e-4, atol=1e-7)


def test_a_version_1_run_resumes(tmp_path):
    folder = shutil.copytree(VERSION_1 / "dlinear", tmp_path / "run")
    stored = json.loads((folder / "model.json").read_text())["settings"]
    report = tsfast.fit(
        VERSION_1 / "history.csv", **stored | {"epochs": 3}, out=folder, resume=True
    ).report
    assert report["epochs"] == 3


def test_version_2_gives_its_stored_forecast_and_resumes(tmp_path):
    stored = VERSION_1.with_name("version_2")
    folder, history = shutil.copytree(stored / "scacd", tmp_path / "run"), stored / "history.csv"
    expected = pd.read_csv(folder / "forecast.csv")
    forecast = tsfast.load(folder).predict(history, quantiles=[0.05]).astype({"ds": str})
    # The widths are on a grid, and rounding may move one by a step.
    pd.testing.assert_frame_equal(forecast, expected, atol=0.2)
    pd.testing.assert_series_equal(forecast["y"], expected["y"], rtol=1e-4)
    options = {"settings": {"latent": 4, "hidden": 8}, "epochs": 3, "out": folder, "resume": True}
    assert tsfast.fit(history, "scacd", **options).report["epochs"] == 3


def test_version_3_gives_its_stored_forecast_and_resumes(tmp_path):
    stored = VERSION_1.with_name("version_3")
    folder, history = shutil.copytree(stored / "pooled", tmp_path / "run"), stored / "history.csv"
    forecast = tsfast.load(folder).predict(history).astype({"ds": str})
    pd.testing.assert_frame_equal(forecast, pd.read_csv(folder / "forecast.csv"), rtol=1e-4)
    report = tsfast.fit(history, pred_len=4, epochs=3, out=folder, resume=True).report
    assert report["pooled"] and report["epochs"] == 3


def test_a_folder_opens_while_its_run_saves(tmp_path, monkeypatch):
    quick_fit(epochs=1, out=tmp_path)
    read = checkpoint.read_manifest

    def then_the_run_saves(folder):
        manifest = read(folder)
        monkeypatch.undo()
        quick_fit(epochs=3, out=tmp_path, resume=True)
        return manifest

    monkeypatch.setattr(checkpoint, "read_manifest", then_the_run_saves)
    assert tsfast.load(tmp_path).predict(SERIES).equals(quick_fit(epochs=3).predict(SERIES))


def test_saving_and_loading_keep_everything(tmp_path):
    trained = quick_fit("adawavenet", s3=[3], target=["traffic"], out=tmp_path / "run")
    trained.save(tmp_path / "copy")
    for name in ("run", "copy"):
        loaded = tsfast.load(tmp_path / name)
        assert (loaded.columns, loaded.frequency) == (list(SERIES.columns), "h")
        assert loaded.predict(SERIES).equals(trained.predict(SERIES))
    assert sorted(path.suffix for path in (tmp_path / "run").iterdir()) == [
        ".json",
        ".safetensors",
        ".safetensors",
    ]


def test_a_model_is_never_overwritten_unasked(tmp_path):
    first = quick_fit(out=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    for attempt in (lambda: quick_fit(out=tmp_path), lambda: first.save(tmp_path)):
        with pytest.raises(FileExistsError, match=r"already holds a model.*overwrite"):
            attempt()
    quick_fit("scinet", out=tmp_path, overwrite=True)
    assert isinstance(tsfast.load(tmp_path).module, tsfast.models.SCINet)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def assert_resumes_to_the_unbroken_result(folder):
    resumed, unbroken = (
        quick_fit("scinet", epochs=4, out=folder, resume=True),
        quick_fit("scinet", epochs=4),
    )
    torch.testing.assert_close(
        resumed.module.state_dict(), unbroken.module.state_dict(), rtol=0, atol=0
    )
    assert resumed.report["test"] == unbroken.report["test"]
    assert len(list(folder.iterdir())) == 3


def test_ctrl_c_in_the_middle_of_an_epoch(tmp_path):
    def interrupt(epoch, step, steps):
        if (epoch, step) == (3, 2):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        quick_fit("scinet", epochs=4, out=tmp_path, progress=interrupt)
    assert_resumes_to_the_unbroken_result(tmp_path)


@pytest.mark.parametrize("failing", range(6))
def test_a_full_disk_at_any_point_of_a_write(tmp_path, monkeypatch, failing):
    quick_fit("scinet", epochs=1, out=tmp_path)
    calls = iter(range(100))

    def fsync(descriptor):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        quick_fit("scinet", epochs=4, out=tmp_path, resume=True)
    assert len(tsfast.load(tmp_path).predict(SERIES)) == 6
    assert_resumes_to_the_unbroken_result(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": 0.5}, "has lr=0.001, not 0.5"),
        ({"settings": {"window": 3}}, "window=5, not 3"),
        ({"data": SERIES + 1}, "other data"),
    ],
)
def test_another_run_is_not_resumed(tmp_path, options, message):
    quick_fit(out=tmp_path, lr=0.001)
    with pytest.raises(ValueError, match=f"cannot resume: .*{message}"):
        quick_fit(out=tmp_path, resume=True, **{"lr": 0.001} | options)


def edited(change):
    def damage(manifest, weights):
        content = json.loads(manifest.read_text())
        change(content)
        manifest.write_text(json.dumps(content))

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda manifest, _: manifest.unlink(), "holds no tsfast model"),
        (lambda manifest, _: manifest.write_text("{"), "damaged: model.json is not valid JSON"),
        (lambda _, weights: weights.unlink(), "damaged: the file weights-.* is missing"),
        (
            lambda _, weights: weights.write_bytes(weights.read_bytes()[:-1] + b"\xff"),
            "damaged: .*checksum",
        ),
        (edited(lambda m: m.update(format_version=99)), "format version 99, from a newer tsfast"),
        (edited(lambda m: m.pop("scaler")), "damaged: 'scaler' is missing"),
        (edited(lambda m: m["scaler"]["std"].pop()), "damaged: its scaler does not fit"),
        (edited(lambda m: m["settings"].update(seq_len=25)), "damaged"),
        (edited(lambda m: m["files"].update(weights="../model.json")), "damaged"),
    ],
)
def test_a_damaged_or_newer_checkpoint_says_so(tmp_path, damage, message):
    folder = shutil.copytree(VERSION_1 / "dlinear", tmp_path / "run")
    damage(folder / "model.json", next(folder.glob("weights-*")))
    with pytest.raises(CheckpointError, match=message):
        tsfast.load(folder)


@pytest.mark.parametrize("key", ["mean", "std"])
def test_a_scaler_that_has_changed_is_refused(tmp_path, key):
    quick_fit(epochs=1, out=tmp_path)
    edited(lambda m: m["scaler"][key].reverse())(tmp_path / "model.json", None)
    with pytest.raises(CheckpointError, match=r"damaged: model\.json does not match its checksum"):
        tsfast.load(tmp_path)
