"""The real packages, through their own fit, predict, save and load."""

import copy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning
import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import tsfast
from tsfast.interop import explain, restore

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = dict(enable_progress_bar=False, enable_model_summary=False, logger=False, accelerator="cpu")
VALUES = np.sin(np.arange(400, dtype="float32")[:, None] / [3, 5, 7], dtype="float32")


@pytest.fixture(autouse=True)
def apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def steps():
    """Whether each optimizer's step was fused."""
    seen = []
    hook = register_optimizer_step_post_hook(
        lambda own, *_: seen.append(bool(own.param_groups[0]["fused"]))
    )
    yield seen
    hook.remove()


def without_tsfast(code):
    """Returns the array that the code leaves in `result`."""
    start = "import sys, numpy as np; sys.modules['tsfast'] = None\n"
    command = [sys.executable, "-c", f"{start}{code}\nnp.save('result.npy', result)"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return np.load("result.npy")


def close(a, b):
    np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), rtol=2e-3, atol=2e-3)


def test_neuralforecast(steps, launches):
    from neuralforecast import NeuralForecast, models

    table = pd.DataFrame(VALUES).rename_axis("ds").reset_index()
    table = table.melt("ds", var_name="unique_id", value_name="y")

    def fitted(treat):
        settings = dict(h=4, input_size=32, max_steps=3, enable_checkpointing=False, **QUIET)
        own = [
            models.DLinear(**settings, windows_batch_size=16),
            models.TSMixer(**settings, n_series=3, dropout=0.0, windows_batch_size=16),
            models.iTransformer(**settings, n_series=3, hidden_size=16, d_ff=16, dropout=0.0),
        ]
        forecaster = treat(own)
        forecaster.fit(table)
        return forecaster

    expected = fitted(lambda own: NeuralForecast(own, 1)).predict().iloc[:, 2:]
    for treat in (
        lambda own: NeuralForecast([*map(tsfast.accelerate, own)], 1),
        lambda own: tsfast.accelerate(NeuralForecast(own, 1)),
    ):
        steps.clear(), launches.clear()
        forecaster = fitted(treat)
        close(forecaster.predict().iloc[:, 2:], expected)
        assert steps == [True] * 9
        assert {name for name, _ in launches} == {"decompose", "instance_norm", "encoder_layer"}
    assert all(swap.swapped for swap in explain(forecaster))
    forecaster.save("saved")
    code = "from neuralforecast import NeuralForecast as N\n"
    close(without_tsfast(code + "result = N.load('saved').predict().iloc[:, 2:]"), expected)


def test_pypots(steps, launches):
    from pypots.imputation import Transformer

    data = {"X": np.where(np.arange(1200).reshape(-1, 8, 3) % 7, VALUES.reshape(-1, 8, 3), np.nan)}
    arguments = (8, 3, 1, 16, 2, 8, 8, 16)

    def fitted(treat):
        torch.manual_seed(0), np.random.seed(0)
        model = treat(Transformer(*arguments, epochs=1, device="cpu", verbose=False))
        model.fit(data)
        return model

    expected = fitted(lambda model: model).predict(data)["imputation"]
    steps.clear()
    model = fitted(lambda model: copy.deepcopy(tsfast.accelerate(model)))
    close(model.predict(data)["imputation"], expected)
    assert steps == [True] * 2 and ("encoder_layer", "backward") in launches
    model.save("saved.pypots"), np.save("x.npy", data["X"])
    code = f"from pypots.imputation import Transformer as T\nm = T(*{arguments})\n"
    code += "m.load('saved.pypots'); result = m.predict({'X': np.load('x.npy')})['imputation']"
    close(without_tsfast(code), expected)


def test_darts(steps, launches):
    from darts import TimeSeries
    from darts.models import DLinearModel

    series = TimeSeries.from_values(VALUES)

    def new(**options):
        return DLinearModel(
            32, 4, n_epochs=1, random_state=0, pl_trainer_kwargs={**QUIET}, **options
        )

    expected = new().fit(series).predict(4).values()
    model = tsfast.accelerate(new(save_checkpoints=True, model_name="run"))
    assert "made in fit" in str(explain(model)) and isinstance(model, DLinearModel)
    twins = tsfast.accelerate(new())
    for own in (model, copy.deepcopy(twins), copy.copy(twins), twins.untrained_model()):
        steps.clear(), launches.clear()
        close(own.fit(series).predict(4).values(), expected)
        assert steps and all(steps) and ("decompose", "forward") in launches
    model.save("saved.pt"), model.save("clean.pt", clean=True), np.save("x.npy", VALUES)
    code = "from darts import TimeSeries as S; from darts.models import DLinearModel as M\n"
    code += (
        "ms = M.load('saved.pt'), M.load('clean.pt'), M.load_from_checkpoint('run', best=False)\n"
    )
    code += "result = [m.predict(4, S.from_values(np.load('x.npy'))).values() for m in ms]"
    close(without_tsfast(code), [expected] * 3)
    twins.load_weights("saved.pt")
    assert explain(twins)[0].swapped
    assert type(restore(twins)) is DLinearModel and not explain(twins)[0].swapped


class Lit(pytorch_lightning.LightningModule):
    """Its own `forward` is never called."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Conv1d(3, 64, 25, padding=12), nn.Conv1d(64, 3, 1))

    def training_step(self, x, _):
        return (self.network(x) - x).square().mean()

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters())


def test_lightning(steps):
    plain, weights = Lit(), []
    fast = tsfast.accelerate(copy.deepcopy(plain))
    for model in (plain, fast):
        trainer = pytorch_lightning.Trainer(max_epochs=3, enable_checkpointing=False, **QUIET)
        trainer.fit(model, torch.utils.data.DataLoader([torch.tensor(VALUES.T)]))
        weights.append(model.state_dict())
    torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-4)
    assert steps == [False] * 3 + [True] * 3 and "calls that did: 3 conv" in str(explain(fast))
    trainer.save_checkpoint("saved.ckpt")
    assert "state_dict" in torch.load("saved.ckpt", weights_only=True)
