"""AdaWaveNet's imputation and super-resolution on ETTh1, beside linear interpolation."""

from benchmarks.accuracy.common import runs, scored, series
from benchmarks.tables import markdown

TASKS = {
    "impute 25%, random points": ({"task": "impute"}, ""),
    "impute 25%, one gap": ({"task": "impute", "mask": "extended"}, ""),
    "upsample by 2": ({"task": "upsample", "ratio": 2}, "0.039"),
    "upsample by 5": ({"task": "upsample", "ratio": 5}, "0.093"),
    "upsample by 10": ({"task": "upsample", "ratio": 10}, "0.178"),
}


def study() -> str:
    rows = [["task", "linear interpolation", "AdaWaveNet", "paper"]]
    for label, (options, paper) in TASKS.items():
        done = runs(series("etth1"), "adawavenet", 3, split="ett-hourly", **options)
        rows.append(
            [label, scored(done[:1], part="baseline", digits=4), scored(done, digits=4), paper]
        )
    return markdown(rows)
