"""The four forecasters beside the better naive forecast, DLinear and their papers."""

from benchmarks.accuracy.common import runs, scored, series, spread, unsteadied
from benchmarks.tables import markdown
from tsfast.training.presets import PRESETS

PROBLEMS = ["etth1-96", "etth1-192", "etth1-336", "etth1-720", "exchange-96", "ili-24"]
# Each model, its presets' suffix, and the published MSE on each problem. DLinear's is SCA-Net's.
MODELS = {
    "DLinear": ("dlinear", "", [0.386, 0.437, 0.481, 0.519, 0.088, 2.398]),
    "SCINet": ("scinet", "", [None] * 6),
    "AdaWaveNet": ("adawavenet", "", [0.384, 0.437, 0.445, 0.510, 0.086, None]),
    "SCA-Net, independent": ("scanet", "", [0.377, 0.425, 0.461, 0.457, 0.082, 2.158]),
    "SCA-Net, mixed": ("scanet", "-mixed", [0.361, 0.402, 0.435, 0.460, 0.120, 2.370]),
}
SCACD_PAPER = [0.066, 0.075, 0.100, 0.073, 0.072, 0.111]


def _seeds(problem: str) -> int:
    return 3 if problem.endswith(("-96", "-24")) else 1


def all_channels() -> str:
    rows = [["problem", "model", "seeds", "MSE", "MAE", "MSE unsteadied", "paper's MSE"]]
    for index, problem in enumerate(PROBLEMS):
        data, seeds = series(problem.split("-")[0]), _seeds(problem)
        for label, (model, suffix, published) in MODELS.items():
            done = runs(data, model, seeds, preset=problem + suffix)
            if model == "dlinear":
                naive = [scored(done[:1], metric, "baseline") for metric in ("mse", "mae")]
                rows.append(
                    [f"`{problem}`", done[0].report["baseline"]["name"], "", *naive, "", ""]
                )
            paper = f"{published[index]:.3f}" if published[index] else ""
            alone = spread(unsteadied(done, data)) if "model_share" in done[0].report else ""
            rows.append(["", label, str(seeds), scored(done), scored(done, "mae"), alone, paper])
    return markdown(rows, labels=2)


def long_inputs() -> str:
    """AdaWaveNet's paper gives its model an input as long as the horizon."""
    rows = [["input and horizon", "DLinear", "AdaWaveNet", "paper"]]
    for problem, paper in zip(PROBLEMS[1:4], MODELS["AdaWaveNet"][2][1:], strict=False):
        steps = int(problem.split("-")[1])
        models = ("dlinear", "adawavenet")
        done = (runs(series("etth1"), model, 3, preset=problem, seq_len=steps) for model in models)
        rows.append([str(steps), *map(scored, done), f"{paper:.3f}"])
    return markdown(rows)


def one_channel() -> str:
    rows = [
        ["problem", "input", "seeds", "naive", "DLinear", "SCACD", "paper", "CRPS", "90% coverage"]
    ]
    for problem, paper in zip(PROBLEMS, SCACD_PAPER, strict=True):
        data, seeds = series(problem.split("-")[0]).iloc[:, -1:], _seeds(problem)
        seq_len = PRESETS["scacd"][problem]["seq_len"]
        linear = runs(data, "dlinear", seeds, preset=problem, seq_len=seq_len)
        done = runs(data, "scacd", seeds, preset=problem)
        errors = [scored(done[:1], part="baseline"), scored(linear), scored(done), f"{paper:.3f}"]
        intervals = [scored(done, "crps"), scored(done, "coverage_90")]
        rows.append([f"`{problem}`", str(seq_len), str(seeds), *errors, *intervals])
    return markdown(rows)
