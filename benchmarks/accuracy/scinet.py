"""SCINet on ETTh1: short horizons, the paper's ablations, and permutation entropy."""

import antropy
import numpy as np
import torch

from benchmarks.accuracy.common import runs, scored, series, spread
from benchmarks.tables import markdown
from tsfast import ops
from tsfast.models import SCINet

ABLATIONS = {
    "the default": {},
    "no interaction": {"coupling": "none"},
    "shared weights": {"shared_weights": True},
    "no residual": {"residual": False},
    "no decoder": {"decoder": False},
    "no instance normalisation": {"normalise": False},
    "two stacks": {"stacks": 2},
}


def short_horizons() -> str:
    rows = [["input → horizon", "seasonal naive", "DLinear", "SCINet"]]
    for seq_len, pred_len in ((96, 48), (48, 24)):
        options = {"seq_len": seq_len, "pred_len": pred_len, "split": "ett-hourly"}
        done = [runs(series("etth1"), model, 3, **options) for model in ("dlinear", "scinet")]
        rows.append(
            [f"{seq_len} → {pred_len}", scored(done[0][:1], part="baseline"), *map(scored, done)]
        )
    return markdown(rows)


def _entropy(x: torch.Tensor) -> float:
    rows = x.mT.flatten(0, 1).numpy()
    return float(np.mean([antropy.perm_entropy(row, order=3, normalize=True) for row in rows]))


@torch.no_grad()
def ablations() -> str:
    data = series("etth1")
    standardised = (data - data[:8640].mean()) / data[:8640].std(ddof=0)
    x = torch.tensor(standardised[11520:14400].to_numpy()).float().reshape(-1, 96, 7)
    rows = [["variant", "MSE", "MAE", "entropy of x", "of tree(x) + x"]]
    for label, settings in ABLATIONS.items():
        done, entropies = runs(data, "scinet", 3, split="ett-hourly", settings=settings), []
        for run in done:
            model = run.module.eval()
            assert isinstance(model, SCINet)
            v = ops.instance_norm(x)[0] if model.normalise else x
            entropies.append(_entropy(model.trees[0](v) + v))
        after = spread(entropies) if model.residual else ""
        rows.append([label, scored(done), scored(done, "mae"), f"{_entropy(x):.3f}", after])
    return markdown(rows)
