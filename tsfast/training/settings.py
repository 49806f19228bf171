"""Everything that decides a training run, resolved from defaults, a preset and the caller."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from tsfast import models
from tsfast._runtime.checks import check_choice, check_int, check_number
from tsfast.data.splits import check_split
from tsfast.models import Forecaster
from tsfast.training.presets import (
    MIXED_RECIPE,
    POOLED_RECIPES,
    PRESETS,
    RECIPES,
    REFINEMENTS,
    TASK_RECIPES,
)

MODELS: dict[str, type[Forecaster]] = {
    "scinet": models.SCINet,
    "adawavenet": models.AdaWaveNet,
    "scanet": models.SCANet,
    "scacd": models.SCACD,
    "dlinear": models.DLinear,
}


@dataclass(frozen=True)
class Settings:
    """`tsfast.fit` explains each. A checkpoint stores them all, so defaults are free to change."""

    model: str
    task: str = "forecast"
    seq_len: int = 96
    pred_len: int = 48
    split: str = "70/10/20"
    target: tuple[str, ...] = ()
    mask: str = "random"
    mask_rate: float = 0.25
    ratio: int = 2
    s3: tuple[int, ...] = ()
    s3_frozen: bool = False
    loss: str = "l1"
    epochs: int = 20
    patience: int = 3
    batch_size: int = 32
    lr: float = 1e-3
    lr_decay: float = 0.8
    seed: int = 0
    steady: bool = False
    pooled: bool = False
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("target", "s3"):
            value = getattr(self, name)
            object.__setattr__(
                self, name, (value,) if isinstance(value, str | int) else tuple(value)
            )
        check_choice("model", self.model, MODELS)
        check_choice("task", self.task, ("forecast", "impute", "upsample"))
        check_choice("mask", self.mask, ("random", "extended"))
        losses = ("l1", "mse", "crps") if self.model == "scacd" else ("l1", "mse")
        check_choice(f"the loss of {self.model}", self.loss, losses)
        check_split(self.split)
        for name in ("seq_len", "pred_len", "epochs", "patience", "batch_size"):
            check_int(name, getattr(self, name))
        check_int("seed", self.seed, least=0, most=2**32 - 1)
        check_int("ratio", self.ratio, least=2)
        check_number("mask_rate", self.mask_rate, 0, 0.9, above=True)
        check_number("lr", self.lr, 0, 1e6, above=True)
        check_number("lr_decay", self.lr_decay, 0, 1, above=True)
        if self.task != "forecast" and self.model != "adawavenet":
            raise ValueError(f"the task {self.task} needs the model adawavenet; got {self.model}")
        if self.task != "forecast" and (self.s3 or self.target):
            raise ValueError(f"s3 and target serve the task forecast alone; got {self.task}")
        for name in ("steady", "pooled"):
            if self.task != "forecast" and getattr(self, name):
                raise ValueError(f"{name} serves the task forecast alone; got {self.task}")
        if self.task == "upsample" and self.seq_len % self.ratio:
            raise ValueError(f"ratio must divide seq_len={self.seq_len}; got {self.ratio}")


def resolve(
    model: str, preset: str | None, given: Mapping[str, Any], refined: bool = True
) -> Settings:
    """What is `None` in `given` comes from the preset, or else from the model's recipe."""
    check_choice("model", model, MODELS)
    layers = [RECIPES[model], TASK_RECIPES.get(given.get("task") or "forecast", {})]
    if given.get("pooled"):
        layers.append(POOLED_RECIPES[model])
    if preset is not None:
        check_choice(f"the preset of {model}", preset, PRESETS[model])
        layers += [PRESETS[model][preset], REFINEMENTS.get((model, preset), {}) if refined else {}]
    layers.append({name: value for name, value in given.items() if value is not None})
    if model == "scanet" and _own_settings(layers).get("mode") == "mixed":
        layers.insert(1, MIXED_RECIPE)
    known = {entry.name for entry in fields(Settings)}
    chosen = {name: value for layer in layers for name, value in layer.items() if name in known}
    checked = Settings(**{**chosen, "model": model})
    return replace(checked, settings=_model_settings(model, _own_settings(layers)))


def given_names(model: str, preset: str | None, given: Mapping[str, Any]) -> set[str]:
    """The settings that the caller or the preset has fixed."""
    named = {name for name, value in given.items() if value is not None}
    return named.union(PRESETS[model][preset] if preset else ())


def _own_settings(layers: list[dict[str, Any]]) -> dict[str, Any]:
    return {name: value for layer in layers for name, value in layer.get("settings", {}).items()}


def _model_settings(model: str, given: Mapping[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(MODELS[model]).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    defaults.pop("upsample", None)  # The task decides it.
    for name, value in given.items():
        if name not in defaults:
            raise ValueError(f"{model} has no setting {name!r}; it has {', '.join(defaults)}")
        if isinstance(defaults[name], bool) and not isinstance(value, bool):
            raise TypeError(f"{name} must be true or false; got {value!r}")
        if isinstance(defaults[name], tuple) and not isinstance(value, list | tuple):
            raise TypeError(f"{name} must be a list such as {list(defaults[name])}; got {value!r}")
    # As lists, they come back from JSON unchanged.
    return {k: list(v) if isinstance(v, tuple) else v for k, v in {**defaults, **given}.items()}
