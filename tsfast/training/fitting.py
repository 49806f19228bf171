"""From data to a trained and scored model."""

import contextlib
import dataclasses
import hashlib
import logging
import os
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from tsfast import backends
from tsfast.data import DataError, listed
from tsfast.data.reader import Request, Source, read_table
from tsfast.data.scaling import Scaler
from tsfast.data.splits import split_windows
from tsfast.data.timeline import step_seconds
from tsfast.models import SCACD, AdaWaveNet, DLinear, SCANet
from tsfast.training import checkpoint, distributed, metrics
from tsfast.training.defaults import usual_defaults
from tsfast.training.examples import Examples, window_rows
from tsfast.training.forecasts import Finish
from tsfast.training.loop import History, Progress, Trainer, seed_generators
from tsfast.training.network import Network
from tsfast.training.planning import Plan, planned
from tsfast.training.pool import Pool
from tsfast.training.pooling import refuse_vast_mixing
from tsfast.training.settings import Settings, resolve
from tsfast.training.trained import TrainedModel

_log = logging.getLogger("tsfast")


@usual_defaults()
def fit(
    data: Source | Request,
    model: str = "scinet",
    *,
    task: str | None = None,
    seq_len: int | None = None,
    pred_len: int | None = None,
    split: str | None = None,
    columns: Sequence[str] | None = None,
    target: Sequence[str] | None = None,
    preset: str | None = None,
    settings: Mapping[str, Any] | None = None,
    s3: Sequence[int] | None = None,
    s3_frozen: bool | None = None,
    mask: str | None = None,
    mask_rate: float | None = None,
    ratio: int | None = None,
    loss: str | None = None,
    epochs: int | None = None,
    patience: int | None = None,
    batch_size: int | None = None,
    lr: float | None = None,
    lr_decay: float | None = None,
    seed: int | None = None,
    steady: bool | None = None,
    pooled: bool | None = None,
    allow_negative: bool = False,
    backend: str | None = None,
    device: str | torch.device = "cpu",
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> TrainedModel:
    """Train a model, keep its best epoch on validation, and score that on the test part.

    What is left as None comes from the preset, or from the model's defaults as far as they suit
    the data's length. The scores are in the result's `report`.
    Under `torchrun`, the processes train together.

    Args:
        data: A file, a DataFrame, a Series or an array, as `tsfast.data.read` takes them.
        model: `"scinet"`, `"adawavenet"`, `"scanet"`, `"scacd"` or `"dlinear"`.
        task: `"forecast"`; or, for AdaWaveNet, `"impute"` or `"upsample"` on windows of `seq_len`.
        split: Percentages such as `"70/10/20"`; `"last-48"`, which is that with at most 48 rows
            in each of the last two parts; or `"ett-hourly"` or `"ett-minute"`.
        columns, target: The columns to read, and those of them to forecast. All by default.
        preset: Settings for a public data set, such as `"etth1-96"`.
        settings: Keyword arguments of the model's class.
        s3, s3_frozen: Put S3 layers with these numbers of segments in front, and keep their order.
        mask, mask_rate: Imputation hides this share of `"random"` points, or one `"extended"` gap.
        ratio: Upsampling reads one step in this many.
        loss: `"l1"`, `"mse"`, or for SCACD `"crps"`.
        epochs, patience: The most epochs, and how many without a better score end the run.
        batch_size: Over all processes together.
        lr, lr_decay: Adam's first learning rate, and its factor from one epoch to the next.
        steady: Hold the forecast near a ridge regression's. It is the default for short data whose
            `seq_len` is not given.
        pooled: Train one model of a single channel on all series, each with its own scale, start,
            end and split. It is the default for a long table, for a series in each row, and for
            columns that are too many, too ragged or too short to mix.
        allow_negative: Even for a column that has never been negative.
        out: A folder, where a checkpoint is kept after each epoch.
        resume, overwrite: Go on from the checkpoint in `out`, or replace it.
        progress: Called after each step with the epoch, the steps done and the epoch's steps.
    """
    given = dict(locals())
    resolve(model, preset, given)  # A wrong option is refused before any work.
    began = time.perf_counter()
    folder = None if out is None else Path(out)
    if resume and (overwrite or folder is None):
        raise ValueError("--resume needs --out, and excludes --overwrite")
    with contextlib.ExitStack() as stack:
        if folder is not None and distributed.is_first():
            stack.enter_context(checkpoint.claimed(folder))
        if folder is not None and not resume and not overwrite:
            checkpoint.refuse_to_overwrite(
                folder, "pass --resume to go on or --overwrite to replace it"
            )
        if backend is not None:
            stack.enter_context(backends.use_backend(backend))
        team = stack.enter_context(distributed.join(distributed.checked_device(device)))
        devices = [] if team.device.type != "cuda" else [team.device]
        stack.enter_context(torch.random.fork_rng(devices))
        stack.enter_context(torch.enable_grad())
        used, _ = backends.explain(torch.empty(0, device=team.device))
        frame = _read(data, columns, folder if resume else None)
        fingerprint, stored = _fingerprint(frame), None
        if resume and folder is not None and checkpoint.exists(folder):
            stored = checkpoint.read_manifest(folder)
        with checkpoint.blaming(folder) if folder and stored else contextlib.nullcontext():
            earlier = stored and (Settings(**stored["settings"]), stored.get("run", {}))
        plan = planned(frame, model, preset, given, earlier or None)
        chosen, frame = plan.settings, plan.frame
        trained, trainer = _prepare(plan, team, allow_negative)
        if team.rank == 0 and not resume:
            plan.announce()
        _train(
            trained,
            trainer,
            {"data_sha256": fingerprint, **plan.findings},
            folder,
            resume,
            progress,
        )
        history = trainer.history
        trained.report = {
            "model": chosen.model,
            "task": chosen.task,
            "backend": used,
            "device": str(team.device),
            "processes": team.size,
            "epochs": len(history.validation),
            "best_epoch": history.best_epoch,
            "pooled": chosen.pooled,
            "chosen": plan.sizes,
            **_on_validation(trainer, plan.findings["season"]),
            **trained._scores(frame, trainer.examples, trainer.parts.test, team),
            **({} if trained.s3 is None else {"s3_order": trained.s3.order()}),
            "seconds": time.perf_counter() - began,
        }
    return trained


def _read(data: Source | Request, columns: Sequence[str] | None, run: Path | None) -> pd.DataFrame:
    """To go on with a `run`, as that read its data."""
    source, options = data if isinstance(data, Request) else (data, {})
    request = Request(source, options if columns is None else {**options, "columns": columns})
    if run is None or not checkpoint.exists(run):
        return read_table(request).frame
    manifest = checkpoint.read_manifest(run)
    with checkpoint.blaming(run):
        like, needs = checkpoint.reading_of(manifest), list(manifest["columns"])
    try:
        return read_table(request, like, needs).frame
    except DataError as error:
        raise DataError(f"cannot resume: {error}") from error


def _on_validation(trainer: Trainer, season: int) -> dict[str, Any]:
    """It warns if the baseline is the better."""
    network, rest = trainer.network, (trainer.examples, trainer.parts.validation, trainer.team)
    pooled, history = trainer.settings.pooled, trainer.history
    name = "crps" if network.loss == "crps" else "mse"
    with network.alone():
        scores = metrics.score(network, *rest, draws=8 * (pooled and name == "crps"))
    own, baseline = scores["mse"], metrics.score_baseline(*rest, season)
    best = {trainer.metric: history.validation[history.best_epoch - 1]}
    report = {
        "validation": {name: scores.get(name)} | best,
        "validation_baseline": {"mse": baseline["mse"], "beaten": own <= baseline["mse"]},
    }
    remedy = "; --steady holds it near a safer forecast" * (trainer.settings.task == "forecast")
    if network.steadying is not None:
        report["model_share"] = share = float(network.steadying.share)  # type: ignore[assignment]
        remedy = f"; it is {share:.0%} of the forecast, and a linear map is the rest"
    if own > baseline["mse"]:
        _log.warning(
            f"the model loses to {baseline['name']} on validation, with an MSE of {own:.4g} "
            f"against {baseline['mse']:.4g}{remedy}"
        )
    return report


def _prepare(
    plan: Plan, team: distributed.Team, allow_negative: bool
) -> tuple[TrainedModel, Trainer]:
    frame, settings, season = plan.frame, plan.settings, plan.findings["season"]
    columns = list(frame.columns)
    examples: Examples
    if settings.pooled:
        pool = Pool(frame, settings.split, settings, team.device)
        examples, parts, scaler = pool, pool.parts(), Scaler(pool.mean, pool.std)
    else:
        refuse_vast_mixing(settings, columns, team.device)
        parts = split_windows(settings.split, len(frame), *window_rows(settings))
        scaler = Scaler.of(frame, parts.train_rows)
        examples = Examples(frame, scaler, settings, team.device)
        if late := list(frame.columns[frame.iloc[: parts.train_rows].count() == 0]):
            _log.warning(f"the training rows have no value for {listed(late)}; --pooled suits that")
    if plan.findings["to_mean"]:
        examples.to_mean = examples.tensor(pd.Index(examples.names).isin(plan.findings["to_mean"]))
    if isinstance(examples, Pool):
        examples.weigh(season)
    seed_generators(settings.seed, team.device)
    network = Network(settings, columns)
    model = network.model
    if isinstance(model, AdaWaveNet) and not settings.pooled:
        model.cluster_channels(examples.values[: parts.train_rows].cpu(), seed=settings.seed)
    independent = isinstance(model, SCACD | DLinear) or (
        isinstance(model, SCANet) and not model.mixed
    )
    if (independent or settings.pooled) and 0 < len(settings.target) < len(plan.columns):
        who = "a pooled model" if settings.pooled else settings.model
        _log.warning(f"{who} forecasts each column alone, so only the target informs it")
    counts = [] if allow_negative else list(frame.columns[~(frame < 0).any()])
    finish = Finish(counts, not settings.pooled, settings.pooled and not allow_negative)
    reading = frame.attrs["reading"]
    timing = reading["frequency"], step_seconds(frame.index)
    if columns != plan.columns:  # Those outside a pool only have their names stored.
        places = pd.Index(columns).get_indexer(pd.Index(plan.columns))
        scaler = Scaler(np.append(scaler.mean, 0)[places], np.append(scaler.std, 1)[places])
    trained = TrainedModel(
        network.to(team.device), settings, scaler, plan.columns, *timing, reading, finish
    )
    return trained, Trainer(network, examples, parts, team, plan.findings["steadying_season"])


def _fingerprint(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256(repr(list(frame.columns)).encode())
    digest.update(frame.to_numpy().tobytes())
    return digest.hexdigest()


def _train(
    trained: TrainedModel,
    trainer: Trainer,
    run: dict[str, Any],
    folder: Path | None,
    resume: bool,
    progress: Progress | None,
) -> None:
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()  # Fail now, and not after the first epoch.
        if resume and checkpoint.exists(folder):
            trained._finish = _restore(trainer, run["data_sha256"], folder)
        elif resume:
            _log.warning(f"{folder} has no checkpoint yet, so the run starts from the beginning")
        _check_same_start(trainer)
    while not trainer.finished:
        trainer.run_epoch(progress)
        if folder is not None and trainer.best and trainer.team.rank == 0:
            run |= dataclasses.asdict(trainer.history)
            tensors = {"weights": trainer.best, "training": trainer.state_dict()}
            checkpoint.write(folder, {**trained._manifest(), "run": run}, tensors)
    if not trainer.best:
        raise FloatingPointError("no epoch had a finite validation score; try a lower --lr")
    trainer.network.restore(trainer.best)


def _check_same_start(trainer: Trainer) -> None:
    epochs, team = len(trainer.history.validation), trainer.team
    if int(team.total(torch.tensor(epochs, device=team.device))) != epochs * team.size:
        raise ValueError("--resume needs a folder that every process can read")


def _restore(trainer: Trainer, fingerprint: str, folder: Path) -> Finish:
    manifest = checkpoint.read_manifest(folder)
    if "run" not in manifest:
        raise checkpoint.CheckpointError(f"the model in {folder} was saved without a run to resume")
    with checkpoint.blaming(folder):
        stored, run = dataclasses.asdict(Settings(**manifest["settings"])), manifest["run"]
        trainer.history = History(run["train"], run["validation"])
        same_data = run["data_sha256"] == fingerprint
    wanted = dataclasses.asdict(trainer.settings)
    for options in (stored, wanted):
        options.update({f"--set {name}": v for name, v in options.pop("settings").items()})
    for name, value in stored.items():
        if name not in ("epochs", "patience") and wanted.get(name) != value:
            raise ValueError(
                f"cannot resume: the run in {folder} has {name}={value!r}, not {wanted.get(name)!r}"
            )
    if not same_data:
        raise ValueError(f"cannot resume: the run in {folder} was trained on other data")
    trainer.best = checkpoint.read_tensors(folder, manifest, "weights")
    with checkpoint.blaming(folder):
        trainer.load_state_dict(checkpoint.read_tensors(folder, manifest, "training"))
        return Finish(**manifest.get("finish", {}))
