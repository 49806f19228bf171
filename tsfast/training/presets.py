"""Each model's default training settings, and named settings for the public data sets.

Where there was a choice, it was made on validation data.
"""

from typing import Any

Options = dict[str, Any]

RECIPES: dict[str, Options] = {
    "scinet": {"settings": {"hidden_ratio": 1.0}},
    "adawavenet": {
        "lr": 3e-3,
        "lr_decay": 0.5,
        "epochs": 10,
        "settings": {"levels": 2, "d_model": 64, "d_ff": 64, "layers": 1, "heads": 4},
    },
    "scanet": {"lr_decay": 0.6, "epochs": 10, "settings": {"dropout": 0.3}},
    "scacd": {"loss": "crps", "lr_decay": 0.5, "epochs": 10},
    "dlinear": {"loss": "mse"},
}

# These go on top of the recipes, where one model of a single channel serves many series.
_POOLED: Options = {"lr": 3e-3, "lr_decay": 0.7, "epochs": 10, "patience": 4}
POOLED_RECIPES: dict[str, Options] = {
    "scinet": {**_POOLED, "lr": 5e-3, "settings": {"hidden_ratio": 8.0, "dropout": 0.0}},
    "adawavenet": _POOLED,
    "scanet": {**_POOLED, "settings": {"dropout": 0.0}},
    "scacd": {**_POOLED, "lr": 1e-3},
    "dlinear": {**_POOLED, "loss": "l1", "settings": {"normalise": True}},
}

_CORRECTING: Options = {
    "loss": "mse",
    "lr_decay": 0.6,
    "epochs": 6,
    "settings": {"levels": 4, "interpolate": True},
}
TASK_RECIPES: dict[str, Options] = {
    "impute": _CORRECTING,
    "upsample": {**_CORRECTING, "seq_len": 200},
}

# SCA-Net's channel-mixed mode overfits sooner than its default one.
MIXED_RECIPE: Options = {"lr": 2e-3, "lr_decay": 0.3, "settings": {"d_model": 16, "dropout": 0.1}}

_ILI: Options = {"lr": 1e-2, "lr_decay": 0.95, "epochs": 40, "patience": 5}
_PROBLEMS: dict[str, Options] = {
    **{
        f"etth1-{steps}": {"split": "ett-hourly", "pred_len": steps}
        for steps in (96, 192, 336, 720)
    },
    "exchange-96": {"pred_len": 96, "lr": 2e-3},
    "ili-24": {"seq_len": 36, "pred_len": 24, **_ILI},
}
# The paper's sub-window plus the horizon. Attention costs their product, and gained nothing at 96.
_LONG: Options = {"lr": 3e-4, "settings": {"attention": False}}
_SCACD: dict[str, Options] = {
    "etth1-96": {"seq_len": 196},
    "etth1-192": {"seq_len": 392, **_LONG},
    "etth1-336": {"seq_len": 686, **_LONG},
    "etth1-720": {"seq_len": 1520, **_LONG},
    "exchange-96": {"seq_len": 196, "lr": 1e-3},
    "ili-24": {"seq_len": 60, "lr": 1e-3},
}

PRESETS: dict[str, dict[str, Options]] = {model: dict(_PROBLEMS) for model in RECIPES}
for _name, _problem in _PROBLEMS.items():
    PRESETS["scacd"][_name] = {**_problem, **_SCACD[_name]}
    PRESETS["scanet"][f"{_name}-mixed"] = {**_problem, "settings": {"mode": "mixed"}}

# These go on top of the presets. A run that was begun without them is resumed without them.
_SMALLER: Options = {"lr": 1e-3, "settings": {"window": 25, "d_model": 8, "dropout": 0.5}}
REFINEMENTS: dict[tuple[str, str | None], Options] = {
    **{(model, "ili-24"): {"steady": True} for model in ("scinet", "adawavenet", "scanet")},
    ("scanet", "ili-24-mixed"): {"steady": True},
    ("scanet", "etth1-96-mixed"): {"steady": True, "settings": {"window": 25}},
    **{("scanet", f"etth1-{n}-mixed"): {"steady": True, **_SMALLER} for n in (192, 336, 720)},
}
