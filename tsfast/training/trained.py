"""A trained model that takes and returns DataFrames in the data's own units."""

import dataclasses
import functools
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from tsfast._runtime.checks import check_int, check_number
from tsfast.data import DataError, listed, timeline
from tsfast.data.reader import Request, Source, Table, find_columns, read_table
from tsfast.data.scaling import Scaler, spans
from tsfast.data.splits import Starts, split_windows
from tsfast.data.windows import windows
from tsfast.models import SCACD
from tsfast.nn import S3
from tsfast.nn.interpolation import fill_linearly
from tsfast.training import anomalies, checkpoint, metrics, results
from tsfast.training.defaults import usual_defaults
from tsfast.training.distributed import Team, checked_device
from tsfast.training.examples import Examples, rows_with_targets, window_rows
from tsfast.training.forecasts import Finish, Forecasts, finite
from tsfast.training.network import Network
from tsfast.training.pool import Pool, with_values
from tsfast.training.seasons import season_for
from tsfast.training.settings import Settings

_WINDOWS_PER_BATCH = 64
_log = logging.getLogger("tsfast")


class TrainedModel:
    """What `tsfast.fit` and `tsfast.load` return. Methods take what `tsfast.data.read` takes.

    They read it as the training data was read. A long table gets a long result.

    Attributes:
        columns: The names that the data must have, in any order.
        frequency: Of the training data, or None if it had no dates.
        report: After `fit`, the scores that `tsfast fit --json` prints.
    """

    def __init__(
        self,
        network: Network,
        settings: Settings,
        scaler: Scaler,
        columns: list[str],
        frequency: str | None,
        step_seconds: float | None,
        reading: dict[str, Any] | None = None,
        finish: Finish | None = None,
    ) -> None:
        self._finish = finish or Finish()
        self.columns, self.frequency = columns, frequency
        self.report: dict[str, Any] = {}
        self._network, self._settings, self._scaler = network, settings, scaler
        self._step_seconds, self._reading = step_seconds, reading or {}
        self._targets = list(settings.target or columns)

    @property
    def module(self) -> nn.Module:
        """The PyTorch model, which maps `[batch, seq_len, columns]` on the standardised scale."""
        return self._network.model

    @property
    def s3(self) -> S3 | None:
        """The layers in front of `module`, if there are any."""
        return self._network.s3

    def predict(
        self,
        data: Source | Request,
        *,
        quantiles: Sequence[float] = (),
        allow_negative: bool = False,
    ) -> pd.DataFrame:
        """The steps after the last value. SCACD adds a column `<name>_q<level>` per quantile.

        A pooled model takes any series, and in a long table each goes on from its own end.
        A series that has never been negative stays so, unless `allow_negative`.
        """
        table = self._read(data)
        return results.shaped_like(table, self._forecasts(table, quantiles, allow_negative))

    @usual_defaults()
    def _forecasts(
        self, table: Table, quantiles: Sequence[float], allow_negative: bool
    ) -> dict[str, pd.DataFrame]:
        """By the suffix of their columns."""
        self._check_levels(quantiles)
        length, horizon = window_rows(self._settings)
        frame = self._matched(table, "forecast", length)
        future = timeline.following(frame.index, horizon, table.frequency or self.frequency)
        examples = self._examples(frame, future)
        starts: Starts = range(len(frame) - length, len(frame) - length + 1)
        ends, origins = spans(frame.to_numpy())[1], np.array([len(frame)])
        if isinstance(examples, Pool):
            origins = results.origins_of(table, ends, horizon)
            starts = examples.starts(origins, origins + 1)
        if stale := list(frame.columns[origins - ends >= length]):
            _log.warning(f"the last {length} rows have no value for {listed(stale)}")
        y = self._finished(frame, examples, allow_negative).in_own_units(starts, quantiles)
        parts = results.wide(y, examples, origins, frame.index, future)
        return dict(zip(results.suffixes(quantiles), parts, strict=True))

    @usual_defaults()
    def backtest(
        self,
        data: Source | Request,
        *,
        origins: int | None = None,
        step: int = 1,
        quantiles: Sequence[float] = (),
        allow_negative: bool = False,
    ) -> pd.DataFrame:
        """What `predict` would have said at earlier times, beside what then happened.

        The result has a row for each series, origin and step ahead. Its columns are `series`, or a
        long table's own keys; `origin`, the last time that the forecast knew; `time`; `truth`;
        `forecast`; and `forecast_q<level>` for each quantile.

        Args:
            origins: How many, going back from the last whose horizon the data holds. By default,
                all in the test part.
            step: The rows from one origin to the next.
        """
        self._check_levels(quantiles)
        check_int("step", step)
        check_int("origins", 1 if origins is None else origins)
        (length, horizon), table = window_rows(self._settings), self._read(data)
        reach = 0 if origins is None else (origins - 1) * step
        frame = self._matched(table, "forecast", length + horizon + reach)
        examples, stop = self._examples(frame), len(frame) - length - horizon + 1
        starts: Starts = range(stop - reach - 1, stop, step)
        if isinstance(examples, Pool):
            stops = examples.end - horizon + 1
            starts = examples.starts(stops - reach - 1, stops, step)
            starts = examples.held_out(2, step) if origins is None else starts
        elif origins is None:
            starts = self._test_part(examples, len(frame))[::-step][::-1]
        if not len(starts):
            raise DataError(f"no series has a value before a horizon of {horizon} rows")
        y = self._finished(frame, examples, allow_negative).in_own_units(starts, quantiles)
        parts = dict(zip(results.suffixes(quantiles), y, strict=True))
        return results.beside_the_truth(parts, examples, np.asarray(starts), table)

    @usual_defaults()
    def evaluate(
        self, data: Source | Request, *, split: str | None = None, batch_size: int | None = None
    ) -> dict[str, Any]:
        """Score the test part, by the training run's split or another. `"all"` scores every row."""
        if batch_size is not None:
            check_int("batch_size", batch_size)
        rows = sum(window_rows(self._settings))
        frame = self._matched(self._read(data), self._settings.task, rows)
        examples = self._examples(frame, split=split)
        starts = self._test_part(examples, len(frame), split)
        return self._scores(frame, examples, starts, Team(self._device), batch_size)

    @usual_defaults()
    def impute(self, data: Source | Request) -> pd.DataFrame:
        """`data` with its missing values and gaps filled. Observed values are left as they are."""
        table = self._read(data)
        frame = self._matched(table, "impute", self._settings.seq_len)
        values, observed = self._standardised(frame)
        filled = self._in_own_units(self._overlapped(values, observed, 1), frame, frame.index)
        filled = filled.set_axis(find_columns(self.columns, list(table.frame.columns)), axis=1)
        return results.shaped_like(table, {"": table.frame.fillna(filled)})

    @usual_defaults()
    def upsample(self, data: Source | Request) -> pd.DataFrame:
        """`ratio` rows for each row of `data`. The first of them keeps that row's values."""
        ratio, table = self._settings.ratio, self._read(data)
        frame = self._matched(table, "upsample", self._settings.seq_len // ratio, coarser=ratio)
        fine = self._overlapped(self._standardised(frame)[0], None, ratio)
        result = self._in_own_units(fine, frame, timeline.subdivided(frame.index, ratio))
        result.iloc[::ratio] = np.where(frame.notna(), frame, result.iloc[::ratio])
        return results.shaped_like(table, {"": result})

    @usual_defaults()
    def anomalies(self, data: Source | Request) -> pd.DataFrame:
        """Each row's `score`, and its `rank`, where 1 is the most anomalous.

        The score says how unusual the errors of the row's forecasts are, alone or with the rows
        around it, in robust standard deviations. The first `seq_len` rows have none, nor has a row
        without values. `events` groups the high ones.
        """
        table = self._read(data)
        frame = self._matched(table, "forecast", (length := self._settings.seq_len) + 1)
        future = timeline.following(frame.index, self._settings.pred_len, table.frequency)
        examples = self._examples(frame, future, "all")
        starts: Starts = range(len(frame) - length)
        if isinstance(examples, Pool):
            starts = examples.starts(examples.first + length, examples.end)
        if not len(starts):
            raise DataError(f"no series has more than the {length} rows of the model's input")
        errors = anomalies.forecast_errors(self._network, examples, starts)[:, : len(frame)]
        values = examples.as_columns(examples.target_values.cpu().numpy())[: len(frame)]
        scores = pd.Series(anomalies.scores(values, errors), frame.index).reindex(table.frame.index)
        ranks = scores.rank(ascending=False, method="min").astype("Int64")
        return pd.DataFrame({"score": scores, "rank": ranks})

    def events(self, data: Source | Request) -> pd.DataFrame:
        """Stretches of anomalous rows, the strongest first: `start`, `end`, `peak` and `score`."""
        return anomalies.events(self.anomalies(data)["score"])

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a checkpoint that `tsfast.load` opens."""
        with checkpoint.claimed(path := Path(folder)):
            if not overwrite:
                checkpoint.refuse_to_overwrite(path, "pass overwrite=True to replace it")
            checkpoint.write(path, self._manifest(), {"weights": self._network.state_dict()})

    @property
    def _device(self) -> torch.device:
        return next(self._network.parameters()).device

    def _manifest(self) -> dict[str, Any]:
        return {
            "settings": dataclasses.asdict(self._settings),
            "columns": self.columns,
            "frequency": self.frequency,
            "step_seconds": self._step_seconds,
            "reading": self._reading,
            "finish": dataclasses.asdict(self._finish),
            "scaler": {"mean": self._scaler.mean.tolist(), "std": self._scaler.std.tolist()},
        }

    def _read(self, data: Source | Request) -> Table:
        return read_table(data, self._reading, self.columns, not self._settings.pooled)

    def _check_levels(self, quantiles: Sequence[float]) -> None:
        for level in quantiles:
            check_number("each of quantiles", level, 0.001, 0.999)
        if quantiles and not isinstance(self.module, SCACD):
            raise ValueError(f"quantiles need the model scacd; this is {self._settings.model}")

    def _matched(self, table: Table, task: str, rows: int, coarser: int = 1) -> pd.DataFrame:
        """The model's columns of the table, checked for what a call on it needs."""
        if self._settings.task != task:
            raise ValueError(
                f"this model was trained with --task {self._settings.task}, and that needs {task}"
            )
        frame = table.frame
        if self._settings.pooled:
            others = set(self.columns).difference(self._targets)
            frame, rows = with_values(frame.loc[:, ~frame.columns.isin(others)]), 1
            if frame.empty:
                raise DataError(f"the data has none of the targets, {listed(self._targets)}")
        else:
            names = find_columns(self.columns, list(frame.columns))
            if unused := list(frame.columns.difference(names, sort=False)):
                _log.warning(f"the model does not use {listed(unused)}")
            frame = frame[names].set_axis(self.columns, axis=1)
        targets = frame if self._settings.pooled else frame[self._targets]
        frame = frame.iloc[: rows_with_targets(targets, task)]
        if len(frame) < rows:
            raise DataError(f"the data has {len(frame)} rows, and the model needs at least {rows}")
        step = timeline.step_seconds(frame.index)
        if step and self._step_seconds and abs(step / (coarser * self._step_seconds) - 1) > 0.1:
            expected = f"{coarser} steps of " * (coarser > 1) + repr(self.frequency)
            _log.warning(
                f"the data's frequency is {table.frequency!r}, but the model "
                f"was trained for {expected}"
            )
        self._network.eval()
        return frame

    def _examples(
        self, frame: pd.DataFrame, future: pd.Index | None = None, split: str | None = None
    ) -> Examples:
        """With the `future`, each row has a window, though the last targets are missing."""
        if future is not None:
            frame = frame.reindex(frame.index.append(future))
        if self._settings.pooled:
            return Pool(frame, split or self._settings.split, self._settings, self._device)
        return Examples(frame, self._scaler, self._settings, self._device)

    def _test_part(self, examples: Examples, rows: int, split: str | None = None) -> Starts:
        history, horizon = window_rows(self._settings)
        if isinstance(examples, Pool):
            return examples.held_out(2)
        if split == "all":
            return range(rows - history - horizon + 1)
        return split_windows(split or self._settings.split, rows, history, horizon).test

    def _finished(
        self, frame: pd.DataFrame, examples: Examples, allow_negative: bool = False
    ) -> Forecasts:
        names, finish = pd.Index(examples.names), self._finish
        floored = names.isin(finish.non_negative) | (finish.floors_new & ~names.isin(self.columns))
        season = functools.cache(lambda: season_for(frame))
        return Forecasts(
            self._network, examples, season, floored & (not allow_negative), finish.adapts
        )

    def _standardised(self, frame: pd.DataFrame) -> tuple[Tensor, Tensor]:
        values, observed = map(torch.from_numpy, self._scaler.standardise(frame))
        return values.to(self._device), observed.to(self._device)

    def _in_own_units(self, y: Tensor, frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
        """For the tasks that restore `frame`."""
        is_floored = frame.columns.isin(self._finish.non_negative) & ~(frame < 0).any().to_numpy()
        values = finite(y) * self._scaler.std + self._scaler.mean
        return pd.DataFrame(
            np.maximum(values, np.where(is_floored, 0, -np.inf)), index, self.columns
        )

    @torch.no_grad()
    def _overlapped(self, values: Tensor, observed: Tensor | None, ratio: int) -> Tensor:
        """The model over a whole series, blending windows that trust their middles most."""
        length = self._settings.seq_len // ratio
        last, steps = len(values) - length, torch.arange(length * ratio, device=values.device)
        starts = torch.tensor([*range(0, last, max(length // 4, 1)), last], device=values.device)
        taper = torch.minimum(steps + 1, steps.flip(0) + 1)[:, None].float()
        total, weights = values.new_zeros(2, len(values) * ratio, values.shape[1])
        for chunk in starts.split(_WINDOWS_PER_BATCH):
            extras = {} if observed is None else {"mask": windows(observed, length)[chunk]}
            y = self._network.predict(windows(values, length)[chunk], extras)
            weight = taper.expand_as(y)
            if observed is not None:  # A window that has seen nothing of a column has no say.
                weight = weight * extras["mask"].any(1, keepdim=True)
            rows = (chunk[:, None] * ratio + steps).flatten()
            total.index_add_(0, rows, (y * weight).flatten(0, 1))
            weights.index_add_(0, rows, weight.flatten(0, 1))
        if observed is None:
            return total / weights
        known = observed | (weights > 0)
        return fill_linearly(values.where(observed, total / weights)[None], known[None])[0]

    def _scores(
        self,
        frame: pd.DataFrame,
        examples: Examples,
        starts: Starts,
        team: Team,
        batch_size: int | None = None,
    ) -> dict[str, Any]:
        if not len(starts):
            raise DataError("the series are too short to have a test part; pass --split all")
        finished = self._finished(frame, examples)
        test = metrics.score(
            self._network, examples, starts, team, batch_size=batch_size, finished=finished
        )
        baseline = metrics.score_baseline(examples, starts, team, finished.season())
        for scores in (test, baseline):
            each = zip(examples.names, examples.std.tolist(), scores.pop("column_mae"), strict=True)
            scores["mae_in_own_units"] = {name: mae and mae * std for name, std, mae in each}
        return {"scale": "standardised", "test": test, "baseline": baseline}


@usual_defaults()
def load(folder: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> TrainedModel:
    """Open a checkpoint, on any device."""
    path, target = Path(folder), checked_device(device)
    manifest, weights = checkpoint.read_weights(path)
    with checkpoint.blaming(path), torch.random.fork_rng([]):
        settings, columns = Settings(**manifest["settings"]), list(manifest["columns"])
        mean, std = (np.array(manifest["scaler"][key], float) for key in ("mean", "std"))
        if not mean.shape == std.shape == (len(columns),) or not (std + 0 * mean * std > 0).all():
            raise ValueError("its scaler does not fit its columns")
        network = Network(settings, columns)
        network.restore(weights)
        timing = manifest["frequency"], manifest["step_seconds"], checkpoint.reading_of(manifest)
        finish = Finish(**manifest["finish"]) if manifest["format_version"] > 1 else Finish()
    return TrainedModel(
        network.to(target).eval(), settings, Scaler(mean, std), columns, *timing, finish
    )
