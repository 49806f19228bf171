"""Functions to measure, made from plain arguments so that a fresh process can make them too."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import cases
import tsfast
from benchmarks import passes

Work = Callable[[], object]

# The model, its batch, input, horizon and channels, and its settings.
MODELS: dict[str, tuple[str, tuple[int, int, int, int], dict[str, Any]]] = {
    "SCINet, 16x96x7": ("SCINet", (16, 96, 48, 7), {"hidden_ratio": 4.0, "dropout": 0.25}),
    "SCINet, depthwise, 8x168x321": (
        "SCINet",
        (8, 168, 96, 321),
        {"hidden_ratio": 8.0, "groups": 321, "dropout": 0.0},
    ),
    "AdaWaveNet, 32x96x7": ("AdaWaveNet", (32, 96, 96, 7), {}),
    "AdaWaveNet, 16x336x21": ("AdaWaveNet", (16, 336, 96, 21), {}),
    "SCA-Net, independent, 32x96x7": ("SCANet", (32, 96, 96, 7), {}),
    "SCA-Net, mixed, 32x96x7": ("SCANet", (32, 96, 96, 7), {"mode": "mixed"}),
    "SCACD, 32x196x1": ("SCACD", (32, 196, 96, 1), {}),
    "SCACD, 32x1520x1": ("SCACD", (32, 1520, 720, 1), {}),
}


def model_and_batch(device: str, case: str, times: int = 1) -> tuple[nn.Module, Tensor, Tensor]:
    name, (batch, seq_len, pred_len, channels), settings = MODELS[case]
    torch.manual_seed(0)
    model = getattr(tsfast.models, name)(seq_len, pred_len, channels, **settings).to(device)
    x, y = (torch.randn(times * batch, n, channels, device=device) for n in (seq_len, pred_len))
    return model, x, y


def _on(backend: str, work: Work) -> Work:
    def run() -> object:
        with tsfast.use_backend(backend):
            return work()

    return run


def model_step(device: str, case: str, way: str, times: int = 1) -> Work:
    """`way` is "one call", or a user's own loop: "fused", or "reference" or "compiled" if plain."""
    model, x, y = model_and_batch(device, case, times)
    optimizer = torch.optim.Adam(model.parameters(), 1e-5, fused=True)
    if way == "one call":
        return partial(tsfast.fused_step(model, optimizer, "mse"), x, y)
    forward = torch.compile(model, dynamic=False) if way == "compiled" else model

    def step() -> None:
        optimizer.zero_grad()
        F.mse_loss(forward(x), y).backward()
        optimizer.step()

    return _on("auto" if way == "fused" else "reference", step)


def model_inference(device: str, case: str, way: str) -> Work:
    model, x, _ = model_and_batch(device, case)
    forward = torch.compile(model.eval(), dynamic=False) if way == "compiled" else model.eval()
    return partial(forward, x[:1].clone())


def timed_case(device: str, index: int, way: str) -> Work:
    case = cases.TIMED[index]
    return passes.both_passes(
        case.build(),
        device,
        tsfast.ops if way == "fused" else tsfast.reference,
        case.frozen,
        lazily=True,
    )


def scaled_case(device: str, op: str, sizes: tuple[int, int, int]) -> Work:
    return passes.both_passes(cases.OPS[op].scaled(*sizes), device, lazily=True)


def reading(device: str, path: str) -> Work:
    read = tsfast.data.read
    return lambda: read(path)


def pooled_fit(device: str, count: int) -> Work:
    """On a long table of seasonal random walks."""
    steps, rng = np.arange(200), np.random.default_rng(0)
    seasons = 5 * np.sin(np.pi * steps / 6 + 7 * rng.random((count, 1)))
    y = 100 + seasons + rng.normal(size=seasons.shape).cumsum(1)
    ids = np.arange(count).repeat(len(steps))
    table = pd.DataFrame({"unique_id": ids, "ds": np.tile(steps, count), "y": y.ravel()})
    fit = tsfast.fit
    return lambda: fit(table, pred_len=12, device=device).predict(table)
