"""What the commands print."""

import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_METRICS = {
    **{name: name.upper() for name in ("mse", "mae", "crps", "rse", "corr")},
    "coverage_90": "90% coverage",
}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: dict[str, Any]) -> None:
    print(json.dumps(_finite(value)))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_scores(name: str, report: dict[str, Any]) -> None:
    test, baseline = report["test"], report["baseline"]
    keys = [key for key in _METRICS if key in test]
    print(f"{test['windows']} test windows, on the standardised scale:")
    rows = [
        [label, *("" if scores.get(key) is None else f"{scores[key]:.4f}" for key in keys)]
        for label, scores in ((name, test), (baseline["name"], baseline))
    ]
    print_table([["", *(_METRICS[key] for key in keys)], *rows])


def write_csv(frame: "pd.DataFrame", out: Path | None) -> None:
    from tsfast.data.writer import to_csv, write_atomically

    content = to_csv(frame).encode()
    if out is None:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        write_atomically(out, content)
