"""Each model's default training settings, and named settings for the public data sets.

All were chosen on validation data.
"""

from typing import Any

Options = dict[str, Any]

RECIPES: dict[str, Options] = {
    "scinet": {},
    "adawavenet": {},
    "scanet": {},
    "scacd": {"loss": "crps"},
    "dlinear": {},
}

TASK_RECIPES: dict[str, Options] = {
    "impute": {"loss": "mse", "settings": {"interpolate": True}},
    "upsample": {"loss": "mse", "seq_len": 200, "settings": {"interpolate": True}},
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
