import json
import math

import numpy as np
import pytest
import torch

import tsfast
from tests.models.cases import SMALL
from tests.training.cases import SERIES, quick_fit
from tsfast.training import loop
from tsfast.training.loop import _new_adam
from tsfast.training.losses import crps
from tsfast.training.presets import PRESETS
from tsfast.training.settings import resolve
from tsfast.training.trained import Finish

_ERRORS = SERIES.diff(24) / SERIES[:280].std(ddof=0)
SEASONAL_NAIVE = np.mean([_ERRORS[end : end + 6] ** 2 for end in range(320, 395)])


@pytest.mark.parametrize("name", SMALL)
def test_every_model_learns_and_scores_alike_at_any_batch_size(name):
    state = torch.get_rng_state()
    trained = quick_fit(name, epochs=6, lr=2e-2, lr_decay=0.9, s3=[2, 3])
    report = trained.report
    assert torch.equal(torch.get_rng_state(), state)
    assert report["backend"] == "cpu" and report["test"]["windows"] == 80 - 5
    assert report["test"]["mse"] < SEASONAL_NAIVE
    for batch_size in (1, 16):
        scores = trained.evaluate(SERIES, batch_size=batch_size)["test"]
        for key in scores.keys() & {"mse", "mae", "crps", "windows"}:
            assert scores[key] == pytest.approx(report["test"][key], rel=1e-4)


def test_intervals_are_calibrated_on_validation_and_stored(tmp_path):
    quick_fit("scacd", out=tmp_path)
    loaded = tsfast.load(tmp_path)
    loaded._finish = Finish()  # The widths no longer follow the errors.
    on_validation = loaded.evaluate(SERIES[280 - 24 : 320], split="all")["test"]
    assert loaded.module.spread != 1
    assert on_validation["coverage_90"] == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize(("horizon", "name"), [(6, "last value"), (18, "seasonal naive")])
def test_scores_are_those_of_the_forecasts_and_of_the_better_naive_one(horizon, name):
    data = SERIES.copy()
    data.iloc[[5, 330, 399], 1] = np.nan
    trained, std = quick_fit(data=data, pred_len=horizon), data[:280].std(ddof=0)
    ends, filled = range(320, 401 - horizon), data.ffill()
    errors = [(trained.predict(data[:end]) - data[end : end + horizon]) / std for end in ends]
    known = (filled.iloc[end - 1] if horizon == 6 else filled.shift(24) for end in ends)
    naive = [(own - data)[end : end + horizon] / std for own, end in zip(known, ends, strict=True)]
    assert trained.report["test"]["mse"] == pytest.approx(np.nanmean(np.square(errors)), rel=1e-4)
    assert trained.report["baseline"]["name"] == name
    assert trained.report["baseline"]["mae"] == pytest.approx(np.nanmean(np.abs(naive)), rel=1e-4)


def test_the_seed_decides_the_run_and_later_rows_do_not():
    changed = SERIES.copy()
    changed.iloc[320:] *= 2
    runs = [
        quick_fit("scinet", data, seed=seed)
        for data, seed in ((SERIES, 1), (changed, 1), (SERIES, 2))
    ]
    assert (
        runs[0].report["validation"] == runs[1].report["validation"] != runs[2].report["validation"]
    )


def test_zeros_a_constant_column_and_empty_cells_give_finite_scores():
    data = SERIES.assign(zeros=0.0, constant=7.1).drop(SERIES.index[100:140])
    data.iloc[::7, 0] = np.nan
    for options in ({"name": "scacd"}, {"name": "scinet", "settings": {"single_step": True}}):
        report = quick_fit(data=data, **options).report
        json.dumps(report, allow_nan=False)
    assert report["test"]["rse"] > 0 and -1 <= report["test"]["corr"] <= 1


def test_the_best_epoch_is_a_copy_and_never_a_nan(monkeypatch):
    scores, weights = iter([math.nan, 0.5, math.nan, 0.7, 0.6, 0.1]), []

    def score(network, *_, **__):
        weights.append(network.model.trend.weight.clone())
        return {"mse": next(scores)}

    monkeypatch.setattr(loop, "score", score)
    trained = quick_fit(epochs=10, patience=3)
    assert (trained.report["epochs"], trained.report["best_epoch"]) == (5, 2)
    assert torch.equal(trained.module.trend.weight, weights[1]) and not torch.equal(*weights[1:3])
    monkeypatch.setattr(loop, "score", lambda *_, **__: {"mse": math.nan})
    with pytest.raises(FloatingPointError, match="no epoch had a finite validation score"):
        quick_fit()


@pytest.mark.parametrize(
    "options", [{"task": "impute", "mask": "extended"}, {"task": "upsample", "ratio": 4}]
)
def test_adawavenet_beats_interpolation(options):
    report = quick_fit(
        "adawavenet", seq_len=48, epochs=8, lr_decay=0.9, lr=1e-2, split="60/20/20", **options
    ).report
    assert report["baseline"]["name"] == "linear interpolation"
    assert report["test"]["mse"] < 0.9 * report["baseline"]["mse"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "impute"}, "needs the model adawavenet"),
        ({"loss": "crps"}, "the loss of dlinear must be one of 'l1', 'mse'"),
        ({"settings": {"levels": 2}}, "dlinear has no setting 'levels'; it has window, normalise"),
        ({"preset": "best"}, "the preset of dlinear must be one of 'etth1-96'"),
        ({"target": ["nothing"]}, "there is no column 'nothing'"),
        ({"device": "cuda:99"}, "cuda:99 is not available"),
        ({"epochs": 0}, "epochs must be at least 1"),
        ({"resume": True}, "--resume needs --out"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(**options)


def test_presets_resolve_and_yield_to_the_caller():
    for model, presets in PRESETS.items():
        for name in presets:
            assert resolve(model, name, {"lr": 0.5}).lr == 0.5
            assert resolve(model, name, {}).pred_len == int(name.split("-")[1])


def test_crps_is_the_mean_over_pairs():
    draws, target = torch.randn(3, 5, 4, 2), torch.randn(3, 4, 2)
    spread = (draws[:, None] - draws[:, :, None]).abs().sum((1, 2)) / (5 * 4)
    torch.testing.assert_close(
        crps(draws, target), (draws - target[:, None]).abs().mean(1) - spread / 2
    )


def test_the_optimizer_is_what_the_constructor_makes():
    parameters = [*torch.nn.Linear(3, 2).parameters()]
    assert _new_adam(parameters).param_groups == torch.optim.Adam(parameters).param_groups


def test_scinet_reaches_its_accuracy_on_etth1(shared):
    file = shared / "data" / "forecasting" / "ETTh1.csv"
    report = tsfast.fit(file, "scinet", seq_len=96, pred_len=48, split="ett-hourly").report
    assert (report["backend"], report["test"]["windows"]) == ("cpu", 2833)
    assert report["test"]["mse"] <= 0.355
    assert report["baseline"]["mse"] == pytest.approx(0.465, abs=5e-4)
