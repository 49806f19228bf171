"""Whole models: a step of `tsfast fit`, inference, and someone else's model after `accelerate`."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import tsfast
from benchmarks import passes
from tsfast.training import distributed, fitting, settings

TREE = {"hidden_ratio": 4.0, "dropout": 0.25}
WIDE = {"levels": 4, "d_model": 128, "d_ff": 128, "layers": 2, "heads": 8}
# The model, and its batch, input, horizon, channels and settings.
STEPS = {
    "SCINet, ett-96": ("scinet", 16, 96, 48, 7, TREE),
    "SCINet, ett-736": ("scinet", 256, 736, 720, 7, {"levels": 5, "hidden_ratio": 1.0}),
    "SCINet, electricity": (
        "scinet",
        32,
        168,
        96,
        321,
        {"hidden_ratio": 8.0, "groups": 321, "dropout": 0.0},
    ),
    "AdaWaveNet, 16x336x21 → 96": ("adawavenet", 16, 336, 96, 21, WIDE),
    "AdaWaveNet, 16x336x21 → 336": ("adawavenet", 16, 336, 336, 21, WIDE),
    "SCA-Net, independent, 32x96x7": ("scanet", 32, 96, 96, 7, {}),
    "SCA-Net, mixed, 32x96x7": ("scanet", 32, 96, 96, 7, {"mode": "mixed"}),
    "SCACD, 32x1520x1 → 720": ("scacd", 32, 1520, 720, 1, {}),
}
each_way = pytest.mark.parametrize("way", ["fused", "reference"])


def trainer_of(case, device, backend):
    """After a check that both backends forecast alike."""
    model, batch, seq_len, pred_len, channels, own = STEPS[case]
    rows = np.random.default_rng(0).normal(size=(8000, channels))
    frame = pd.DataFrame(rows + 0.05 * rows.cumsum(0)).rename(columns=str)
    chosen = settings.resolve(
        model, None, {"seq_len": seq_len, "pred_len": pred_len, "settings": own}
    )
    _, trainer = fitting._prepare(frame, chosen, distributed.Team(torch.device(device)))
    starts, forecasts = torch.randperm(len(trainer.parts.train), device=device)[:batch], []
    for name in (backend, "reference"):
        with tsfast.use_backend(name), torch.no_grad():
            forecasts.append(trainer.network.eval().predict(trainer.examples.batch(starts).x, {}))
    passes.assert_close(forecasts[:1], forecasts[1:])
    return trainer, starts


@each_way
@pytest.mark.parametrize("case", STEPS)
def test_training_step(case, way, timed, device, fused):
    trainer, starts = trainer_of(case, device, fused)
    trainer.network.train()

    def step():
        with tsfast.use_backend(fused if way == "fused" else way):
            trainer.step(starts, 1e-5)

    timed(step, f"training step: {case}", way, memory=True, seconds=1.5)


@pytest.mark.parametrize("way", ["fused", "reference"])
def test_scacd_with_dense_cholesky(way, timed, device, fused, monkeypatch):
    def dense(mean, factor, noise, *, diag):
        lower = torch.linalg.cholesky(factor @ factor.mT + diag.diag_embed())
        return mean[..., None, :] + noise @ lower.mT

    case = "SCACD, 32x1520x1 → 720"
    trainer, starts = trainer_of(case, device, fused)
    trainer.network.train()
    if way == "reference":
        monkeypatch.setattr(tsfast.ops, "cholesky_sample", dense)
    timed(lambda: trainer.step(starts, 1e-5), f"training step: {case}, against dense Cholesky", way)


@each_way
def test_inference_at_batch_one(way, timed, device, fused):
    trainer, starts = trainer_of("SCINet, ett-96", device, fused)
    model, x = trainer.network.model.eval(), trainer.examples.batch(starts[:1]).x
    with tsfast.use_backend(fused if way == "fused" else way), torch.inference_mode():
        timed(lambda: model(x), "inference at batch 1: SCINet, ett-96", way, seconds=1)


@each_way
def test_pypots_after_accelerate(way, timed, device):
    from pypots.nn.modules.scinet import BackboneSCINet

    theirs = BackboneSCINet(48, 96, 7, 4, 1, 3, 1, 1, dropout=0.25).to(device)
    ours = tsfast.accelerate(copy.deepcopy(theirs))
    x = torch.randn(16, 96, 7, device=device)

    def run(model):
        model.zero_grad()
        y = model(x)[0]
        y.square().mean().backward()
        return y

    passes.assert_close(
        *([run(m.eval()), *(p.grad for p in m.parameters())] for m in (ours, theirs))
    )
    model = (ours if way == "fused" else theirs).train()
    timed(
        lambda: run(model),
        "forward + backward: PyPOTS's SCINet after `accelerate`, ett-96",
        way,
        seconds=1.5,
    )
