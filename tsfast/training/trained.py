"""A trained model that takes and returns DataFrames in the data's own units."""

import dataclasses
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
from tsfast.data.scaling import Scaler
from tsfast.data.splits import split_windows
from tsfast.data.windows import windows
from tsfast.models import SCACD
from tsfast.nn import S3
from tsfast.nn.interpolation import fill_linearly
from tsfast.training import anomalies, checkpoint, intervals, metrics
from tsfast.training.defaults import usual_defaults
from tsfast.training.distributed import Team, checked_device
from tsfast.training.examples import Examples, doubles, window_rows
from tsfast.training.network import Network
from tsfast.training.settings import Settings

_FORECAST_DRAWS = 1000
_WINDOWS_PER_BATCH = 64
_log = logging.getLogger("tsfast")


@dataclasses.dataclass(frozen=True)
class Finish:
    """What is done to the network's results. A checkpoint of format 1 has the defaults."""

    non_negative: Sequence[str] = ()  # Columns.
    adapts: bool = False  # The intervals' widths follow the errors so far.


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
        self._places = [columns.index(name) for name in self._targets]

    @property
    def module(self) -> nn.Module:
        """The PyTorch model, which works on the standardised scale."""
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
        """The steps after the end of `data`. SCACD adds a column `<name>_q<level>` per quantile.

        A column that was never negative in training stays so, unless `allow_negative`.
        """
        table = self._read(data)
        return self._shaped_like(table, self._forecasts(table, quantiles, allow_negative))

    @torch.no_grad()
    @usual_defaults()
    def _forecasts(
        self, table: Table, quantiles: Sequence[float], allow_negative: bool
    ) -> dict[str, pd.DataFrame]:
        """By the suffix of their columns."""
        for level in quantiles:
            check_number("each of quantiles", level, 0.001, 0.999)
        if quantiles and not isinstance(self.module, SCACD):
            raise ValueError(f"quantiles need the model scacd; this is {self._settings.model}")
        seq_len = self._settings.seq_len
        frame = self._matched(table, "forecast", seq_len)
        future = timeline.following(frame.index, self._settings.pred_len, table.frequency)
        x, observed = (rows[None, -seq_len:] for rows in self._standardised(frame))
        if unseen := list(frame.columns[~observed[0].any(0).cpu().numpy()]):
            _log.warning(f"the last {seq_len} rows have no value for {listed(unseen)}")
        extras = {}
        if self._settings.settings.get("calendar"):
            features = timeline.calendar_features(frame.index[-seq_len:].append(future))
            extras["calendar"] = torch.from_numpy(features)[None].to(x.device)
        y = self._network.predict(x, extras)[0]
        parts = {"": self._in_own_units(y, future[-len(y) :], allow_negative)}
        if quantiles:
            draws = self._network.sample(x, _FORECAST_DRAWS, seed=0)
            if self._finish.adapts:
                last = range(len(frame) - seq_len, len(frame) - seq_len + 1)
                examples = self._examples_beyond(frame, future)
                draws = intervals.widened(
                    draws, intervals.factors_for(self._network, examples, last)
                )
            for level, y in zip(
                quantiles, intervals.quantiles(draws, list(quantiles)), strict=True
            ):
                parts[f"_q{level:g}"] = self._in_own_units(y[0], future, allow_negative)
        return parts

    @usual_defaults()
    def evaluate(
        self, data: Source | Request, *, split: str | None = None, batch_size: int | None = None
    ) -> dict[str, Any]:
        """Score the test part, by the training run's split or another. `"all"` scores every row."""
        if batch_size is not None:
            check_int("batch_size", batch_size)
        history, horizon = window_rows(self._settings)
        frame = self._matched(self._read(data), self._settings.task, history + horizon)
        starts = range(len(frame) - history - horizon + 1)
        if split != "all":
            starts = split_windows(split or self._settings.split, len(frame), history, horizon).test
        examples = Examples(frame, self._scaler, self._settings, self._device)
        return self._scores(frame, examples, starts, Team(self._device), batch_size)

    @usual_defaults()
    def impute(self, data: Source | Request) -> pd.DataFrame:
        """`data` with its missing values and gaps filled. Observed values are left as they are."""
        table = self._read(data)
        frame = self._matched(table, "impute", self._settings.seq_len)
        values, observed = self._standardised(frame)
        filled = self._in_own_units(self._overlapped(values, observed, 1), frame.index)
        filled = filled.set_axis(find_columns(self.columns, list(table.frame.columns)), axis=1)
        return self._shaped_like(table, {"": table.frame.fillna(filled)})

    @usual_defaults()
    def upsample(self, data: Source | Request) -> pd.DataFrame:
        """`ratio` rows for each row of `data`. The first of them keeps that row's values."""
        ratio, table = self._settings.ratio, self._read(data)
        frame = self._matched(table, "upsample", self._settings.seq_len // ratio, coarser=ratio)
        fine = self._overlapped(self._standardised(frame)[0], None, ratio)
        result = self._in_own_units(fine, timeline.subdivided(frame.index, ratio))
        result.iloc[::ratio] = np.where(frame.notna(), frame, result.iloc[::ratio])
        return self._shaped_like(table, {"": result})

    @usual_defaults()
    def anomalies(self, data: Source | Request) -> pd.DataFrame:
        """Each row's `score`, and its `rank`, where 1 is the most anomalous.

        The score says how unusual the errors of the row's forecasts are, alone or with the rows
        around it, in robust standard deviations. The first `seq_len` rows have none, nor has a row
        without values. `events` groups the high ones.
        """
        table = self._read(data)
        frame = self._matched(table, "forecast", self._settings.seq_len + 1)
        future = timeline.following(frame.index, self._settings.pred_len, table.frequency)
        examples = self._examples_beyond(frame, future)
        errors = anomalies.forecast_errors(self._network, examples, len(frame))
        values = self._scaler.standardise(frame)[0][:, self._places]
        scores = pd.Series(anomalies.scores(values, errors), frame.index)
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
        return read_table(data, self._reading, self.columns)

    @staticmethod
    def _shaped_like(table: Table, parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
        """`parts` are results on one index, by the suffix of their columns."""
        if table.long is None:
            return pd.concat([part.add_suffix(suffix) for suffix, part in parts.items()], axis=1)
        names = find_columns(list(parts[""].columns), list(table.frame.columns))
        return table.long.lengthened({key: p.set_axis(names, axis=1) for key, p in parts.items()})

    def _matched(self, table: Table, task: str, rows: int, coarser: int = 1) -> pd.DataFrame:
        """The model's columns of the table, checked for what a call on it needs."""
        if self._settings.task != task:
            raise ValueError(
                f"this model was trained with --task {self._settings.task}, and that needs {task}"
            )
        frame = table.frame
        names = find_columns(self.columns, list(frame.columns))
        if unused := list(frame.columns.difference(names, sort=False)):
            _log.warning(f"the model does not use {listed(unused)}")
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
        return frame[names].set_axis(self.columns, axis=1)

    def _standardised(self, frame: pd.DataFrame) -> tuple[Tensor, Tensor]:
        values, observed = map(torch.from_numpy, self._scaler.standardise(frame))
        return values.to(self._device), observed.to(self._device)

    def _in_own_units(
        self, y: Tensor, index: pd.Index, allow_negative: bool = False
    ) -> pd.DataFrame:
        if not y.isfinite().all():
            raise FloatingPointError("the data is so far from the training data that it overflows")
        mean, std = self._scaler.mean[self._places], self._scaler.std[self._places]
        values = doubles(y) * std + mean
        return pd.DataFrame(
            values if allow_negative else np.maximum(values, self._least), index, self._targets
        )

    @property
    def _least(self) -> np.ndarray:
        return np.where(np.isin(self._targets, self._finish.non_negative), 0.0, -np.inf)

    def _examples_beyond(self, frame: pd.DataFrame, future: pd.Index) -> Examples:
        """With a window for each row, though the last ones' targets are missing."""
        longer = frame.reindex(frame.index.append(future))
        return Examples(longer, self._scaler, self._settings, self._device)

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
        starts: range,
        team: Team,
        batch_size: int | None = None,
    ) -> dict[str, Any]:
        network, season = self._network, timeline.season_of(frame.index)
        floor = (self._least - self._scaler.mean[self._places]) / self._scaler.std[self._places]
        test = metrics.score(
            *(network, examples, starts, team),
            batch_size=batch_size,
            floor=torch.from_numpy(floor.astype(np.float32)).to(team.device),
            adapts=self._finish.adapts,
        )
        baseline = metrics.score_baseline(network, examples, starts, team, season)
        for scores in (test, baseline):
            columns = zip(self._targets, self._places, scores.pop("column_mae"), strict=True)
            scores["mae_in_own_units"] = {
                name: mae and mae * float(self._scaler.std[place]) for name, place, mae in columns
            }
        return {"scale": "standardised", "test": test, "baseline": baseline}


@usual_defaults()
def load(folder: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> TrainedModel:
    """Open a checkpoint, on any device."""
    path, target = Path(folder), checked_device(device)
    manifest = checkpoint.read_manifest(path)
    with checkpoint.blaming(path), torch.random.fork_rng([]):
        settings, columns = Settings(**manifest["settings"]), list(manifest["columns"])
        mean, std = (np.array(manifest["scaler"][key], float) for key in ("mean", "std"))
        if not mean.shape == std.shape == (len(columns),) or not (std + 0 * mean > 0).all():
            raise ValueError("its scaler does not fit its columns")
        network = Network(settings, columns)
        network.load_state_dict(checkpoint.read_tensors(path, manifest, "weights"))
        timing = manifest["frequency"], manifest["step_seconds"], checkpoint.reading_of(manifest)
        finish = Finish(**manifest["finish"]) if manifest["format_version"] > 1 else Finish()
    return TrainedModel(
        network.to(target).eval(), settings, Scaler(mean, std), columns, *timing, finish
    )
