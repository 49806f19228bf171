"""What a run decides from its data before it starts, or takes over from the run that it resumes."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfast.data import listed
from tsfast.data.reader import find_columns
from tsfast.data.scaling import spans
from tsfast.data.timeline import season_of
from tsfast.training import sizing
from tsfast.training.examples import rows_with_targets
from tsfast.training.pool import with_values
from tsfast.training.pooling import reason_to_pool
from tsfast.training.seasons import season_for
from tsfast.training.settings import Settings, given_names, resolve

_MOSTLY_ZERO = 1 / 3  # From this share of zeros, the median is far below the mean.
_log = logging.getLogger("tsfast")


class Plan(NamedTuple):
    """
    Attributes:
        frame, columns: What the run learns from, and the names of all that was read.
        sizes: Those of the `settings` that were chosen for the data.
        findings: The frame's `rows`, its `season`, the `steadying_season`, and the series that are
            trained `to_mean`. A checkpoint keeps them, so that a resumed run has the same.
    """

    frame: pd.DataFrame
    columns: list[str]
    settings: Settings
    sizes: dict[str, Any]
    findings: dict[str, Any]
    reason_to_pool: str | None

    def announce(self) -> None:
        rows, count = self.frame.shape
        if self.reason_to_pool:
            _log.warning(
                f"the {count:,} series are pooled as samples of one model, since "
                f"{self.reason_to_pool}; --no-pooled mixes them as its channels"
            )
        if self.sizes:
            _log.info(f"chose for {rows} rows: {sizing.as_flags(self.sizes)}")
        if self.findings["to_mean"]:
            names = listed(self.findings["to_mean"])
            _log.info(f"{names}: often zero, so trained to the mean, unless you pass --loss")


def planned(
    frame: pd.DataFrame,
    model: str,
    preset: str | None,
    given: Mapping[str, Any],
    earlier: tuple[Settings, Mapping[str, Any]] | None,
) -> Plan:
    """`earlier` has the settings and the findings of a run to resume, of any release."""
    fixed, columns = given_names(model, preset, given), list(frame.columns)
    wanted = resolve(model, preset, given)
    target = tuple(find_columns(wanted.target, columns)) if wanted.target else ()
    rows = rows_with_targets(frame[list(target)] if target else frame, wanted.task)
    if earlier:
        rows = earlier[1].get("rows", len(frame))
    frame, pooled, reason, refined = frame.iloc[:rows], given["pooled"], None, True
    if earlier:
        pooled = earlier[0].pooled if pooled is None else pooled
        refined = earlier[0].steady or given["steady"] is not None
    elif pooled is None and preset is None:
        pooled = bool(reason := reason_to_pool(frame, wanted, fixed))
    wanted = resolve(model, preset, {**given, "pooled": pooled, "target": target}, refined)
    targets = frame[list(target)] if target else frame
    frame = with_values(targets) if wanted.pooled else frame
    season, dated_season = season_for(frame), season_of(frame.index)
    if wanted.pooled:
        first, end = spans(frame.to_numpy())
        sizes = sizing.chosen_for_pool(wanted, fixed, end - first, season, dated_season)
    else:
        sizes = sizing.chosen_for(wanted, fixed, rows, dated_season)
    is_free = "loss" not in fixed and wanted.loss != "mse"
    found = {"steadying_season": season, "to_mean": _often_zero(targets) if is_free else []}
    if earlier:
        stored = {name: getattr(earlier[0], name) for name in sizing.CHOICES - fixed}
        sizes |= {k: v for k, v in stored.items() if k in sizes or v != getattr(wanted, k)}
        before = {"steadying_season": dated_season, "to_mean": []}
        found = {name: earlier[1].get(name, value) for name, value in before.items()}
    findings = {"rows": rows, "season": season, **found}
    return Plan(frame, columns, dataclasses.replace(wanted, **sizes), sizes, findings, reason)


def _often_zero(frame: pd.DataFrame) -> list[str]:
    """By the first seven tenths of each series."""
    values = frame.to_numpy()
    first, end = spans(values)
    counted = ~np.isnan(values) & (np.arange(len(values))[:, None] < first + 0.7 * (end - first))
    zeros, count = (counted & (values == 0)).sum(0), counted.sum(0)
    return list(frame.columns[(zeros >= _MOSTLY_ZERO * count) & (zeros < count)])
