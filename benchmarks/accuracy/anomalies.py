"""Where a labelled anomaly ranks, for a model that was trained on the series' clean start."""

import tsfast
from benchmarks.accuracy.common import data_folder, runs
from benchmarks.tables import markdown


def study() -> str:
    folder = data_folder() / "anomaly"
    clean, whole = (
        tsfast.data.read(next(folder.glob(f"*_{part}.csv"))) for part in ("TRAIN", "TEST")
    )
    labelled = whole["is_anomaly"] > 0
    rows = [
        [
            "model",
            f"best rank of the {labelled.sum()} labelled rows",
            "their median rank",
            "rows scored",
        ]
    ]
    for label, s3 in (("SCINet", None), ("SCINet with S3", (4, 8))):
        done = runs(clean[["value"]], "scinet", 3, pred_len=8, lr=1e-2, s3=s3)
        ranks = [run.anomalies(whole[["value"]])["rank"] for run in done]
        best = ", ".join(str(rank[labelled].min()) for rank in ranks)
        median = ", ".join(f"{rank[labelled].median():g}" for rank in ranks)
        rows.append([label, best, median, f"{ranks[0].count():,}"])
    return markdown(rows)
