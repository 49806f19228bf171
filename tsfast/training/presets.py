"""Each model's default training settings, and named settings for the public data sets.

All were chosen on validation data.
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

_CORRECTING: Options = {
    "loss": "mse",
    "lr_decay": 0.6,
    "settings": {"levels": 4, "interpolate": True},
}
TASK_RECIPES: dict[str, Options] = {
    "impute": _CORRECTING,
    "upsample": {**_CORRECTING, "seq_len": 200},
}

_PROBLEMS: dict[str, Options] = {
    **{
        f"etth1-{steps}": {"split": "ett-hourly", "pred_len": steps}
        for steps in (96, 192, 336, 720)
    },
    "exchange-96": {"pred_len": 96},
    "ili-24": {"seq_len": 36, "pred_len": 24},
}

# What differs from a model's recipe on each problem.
_TUNED: dict[str, dict[str, Options]] = {}

PRESETS: dict[str, dict[str, Options]] = {
    model: {
        name: {"seq_len": 96, **problem, **_TUNED.get(model, {}).get(name, {})}
        for name, problem in _PROBLEMS.items()
    }
    for model in RECIPES
}
