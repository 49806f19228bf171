"""Turn pytest-benchmark's JSON into the tables and the chart of the docs.

python -m benchmarks.report runs/benchmarks.json
"""

import json
import statistics
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

from benchmarks.tables import ROOT, cpu_caption, markdown, publish

Record = dict[str, Any]
# A suite's records, by case and then by way.
Suite = dict[str, dict[str, Record]]

# The suites that docs/performance.md holds. `make bench` prints them all.
PUBLISHED = ("steps", "hosts", "scaling", "fits", "reading")
_OURS = ("one call", "fused")
_NAMES = {"reference": "eager", "compiled": "`torch.compile`", "by levels": "eager, by levels"}


def _suites(records: list[Record]) -> dict[str, Suite]:
    suites: dict[str, Suite] = defaultdict(lambda: defaultdict(dict))
    for record in records:
        suites[record["suite"]][record["case"]][record["way"]] = record
    return suites


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def _ms(record: Record | None) -> str:
    return "" if record is None else _number(1e3 * record["seconds"])


def _megabytes(record: Record | None) -> str:
    return (
        ""
        if record is None or record.get("bytes") is None
        else _number(round(record["bytes"] / 1e6, 1))
    )


def _gain(ways: dict[str, Record]) -> float | None:
    """Against the fastest baseline."""
    others = [record["seconds"] for way, record in ways.items() if way not in _OURS]
    return min(others) / ways["fused"]["seconds"] if others and "fused" in ways else None


def _times(ratio: float | None) -> str:
    return "" if ratio is None else f"{_number(ratio)}×"


def _share_of_limit(record: Record) -> str:
    compute, copy = record["compute_seconds"], record["copy_seconds"]
    if compute > copy:
        rate = record["flops"] / record["seconds"] / 1e9
        return f"{compute / record['seconds']:.0%} of FMA, {rate:.0f} GFLOP/s"
    return f"{copy / record['seconds']:.0%} of copy"


def _ops(suite: Suite) -> str:
    rows = [
        [
            "op",
            "case",
            "fused ms",
            "eager",
            "compiled",
            "other",
            "gain",
            "forward ms",
            "its gain",
            "share of limit",
            "MB",
            "eager MB",
        ]
    ]
    for case, ways in suite.items():
        if (fused := ways.get("fused")) and fused["backward"]:
            forward = suite.get(f"{case}, forward", {})
            other = next(
                (r for way, r in ways.items() if way not in ("fused", "reference", "compiled")),
                None,
            )
            times = map(_ms, (fused, ways.get("reference"), ways.get("compiled"), other))
            both = [f"`{fused['op']}`", fused["label"], *times, _times(_gain(ways))]
            alone = [_ms(forward.get("fused")), _times(_gain(forward))]
            memory = map(_megabytes, (fused, ways.get("reference")))
            rows.append([*both, *alone, _share_of_limit(fused), *memory])
    used = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return markdown(list(zip(*used, strict=True)) or rows, labels=2)


def _best_other(ways: dict[str, Record]) -> Record:
    return min((r for way, r in ways.items() if way not in _OURS), key=lambda r: r["seconds"])


def _steps(suite: Suite) -> str:
    head = "case", "tsfast ms", "in your loop", "eager", "gain", "best other", "its ms", "gain"
    rows = [[*head, "share of FMA", "MB", "eager MB"]]
    for case, ways in suite.items():
        if {"fused", "reference"} <= ways.keys():
            ours, plain, best = (
                ways.get("one call", ways["fused"]),
                ways["reference"],
                _best_other(ways),
            )
            row = [case, _ms(ours), _ms(ways["fused"]) * ("one call" in ways)]
            row += [_ms(plain), _times(plain["seconds"] / ours["seconds"])]
            row += [
                _NAMES.get(best["way"], best["way"]),
                _ms(best),
                _times(best["seconds"] / ours["seconds"]),
            ]
            limit = ways["fused"].get("limit_seconds")
            row.append(f"{limit / ours['seconds']:.0%}" if limit else "")
            rows.append([*row, *map(_megabytes, (ours, plain))])
    return markdown(rows)


def _hosts(suite: Suite) -> str:
    rows = [
        [
            "case",
            "plain ms",
            "compiled ms",
            "accelerated ms",
            "gain over the faster",
            "the guard's share",
        ]
    ]
    for case, ways in suite.items():
        if {"fused", "reference"} <= set(ways):
            times = (_ms(ways.get(way)) for way in ("reference", "compiled", "fused"))
            rows.append([f"step: {case}", *times, _times(_gain(ways)), ""])
        elif {"guard", "both passes"} <= set(ways):
            share = ways["guard"]["seconds"] / ways["both passes"]["seconds"]
            rows.append(
                [f"both passes: {case}", "", "", _ms(ways["both passes"]), "", f"{share:.1%}"]
            )
    return markdown(rows)


def _side_by_side(suite: Suite) -> str:
    """Milliseconds in a column for each way, with memory if known, and the choice in bold."""

    def cell(record: Record | None) -> str:
        text = _ms(record) + (f" ({_megabytes(record)} MB)" if _megabytes(record) else "")
        return f"**{text}**" if record and record.get("chosen") else text

    columns = list(dict.fromkeys(way for ways in suite.values() for way in ways))
    rows = [[case, *(cell(ways.get(way)) for way in columns)] for case, ways in suite.items()]
    return markdown([["case", *columns], *rows])


def _sweep(suite: Suite) -> str:
    gains = defaultdict(list)
    for ways in suite.values():
        if gain := _gain(ways):
            gains[ways["fused"]["op"]].append((gain, ways["fused"]["label"]))
    rows = [["op", "worst shape", "its gain", "median gain", "best gain"]]
    for op, found in gains.items():
        found.sort()
        rows.append([op, found[0][1], *(_times(found[i][0]) for i in (0, len(found) // 2, -1))])
    return markdown(rows, labels=2)


def _calls(suite: Suite) -> str:
    rows = [
        [case, _number(1e6 * ways["fused"]["seconds"]), _times(ways["fused"]["times_relu"])]
        for case, ways in suite.items()
    ]
    return markdown([["call", "µs", "against `torch.relu`"], *rows])


def tables(records: list[Record]) -> dict[str, str]:
    makers = {"calls": _calls, "hosts": _hosts, "ops": _ops, "steps": _steps, "sweep": _sweep}
    return {
        name: makers.get(name, _side_by_side)(suite) for name, suite in _suites(records).items()
    }


def gains(records: list[Record]) -> str:
    """A line for each op, model and host: both passes or a step, against the fastest baseline."""
    found, suites = defaultdict(list), _suites(records)
    for name in ("ops", "steps", "hosts"):
        for case, ways in suites[name].items():
            if (gain := _gain(ways)) and ways["fused"].get("backward", True):
                subject = ways["fused"].get("op") or case.partition(",")[0]
                found[f"accelerate: {case}" if name == "hosts" else subject].append(gain)
    rows = [
        [subject, len(own), *map(_times, (min(own), statistics.median(own), max(own)))]
        for subject, own in found.items()
    ]
    return markdown([["times faster than PyTorch", "cases", "least", "median", "most"], *rows])


def _chart(steps: Suite, caption: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.2 + 0.45 * len(steps)), layout="constrained")
    axes = figure.subplots()
    baselines = (
        (lambda ways: ways["reference"], "the plain model", "#2a6fb0", -0.2),
        (_best_other, "the best alternative", "#e0902a", 0.2),
    )
    for baseline, label, colour, shift in baselines:
        gains = [baseline(ways)["seconds"] / ways["one call"]["seconds"] for ways in steps.values()]
        places = [place + shift for place in range(len(steps))]
        bars = axes.barh(places, gains, 0.4, color=colour, label=f"against {label}")
        axes.bar_label(bars, list(map(_times, gains)), padding=4, fontsize=9)
    axes.set(xticks=[], yticks=range(len(steps)), yticklabels=list(steps))
    axes.margins(x=0.1)
    axes.invert_yaxis()
    axes.legend(frameon=False, loc="lower right")
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("A whole training step by fused_step: times faster", fontsize=11)
    figure.supxlabel(caption, fontsize=8, color="0.4")
    figure.savefig(path, dpi=110)


def main() -> None:
    saved = json.loads(Path(sys.argv[1]).read_text())
    records = [
        {**entry["extra_info"], "seconds": entry["stats"]["median"]}
        for entry in saved["benchmarks"]
    ]
    machine = saved["machine_info"]
    about = machine["tsfast"]
    hardware = about["device"]
    if hardware == "cpu":
        hardware = cpu_caption(machine["cpu"], about["instruction_set"], about["threads"])
    caption = f"{hardware}; torch {about['torch']}, Python {machine['python_version']}, float32"
    for name, table in tables(records).items():
        if name in PUBLISHED:
            publish("docs/performance.md", name, f"Measured on: {caption}.\n\n{table}")
    steps = {
        case.removeprefix("training step: "): ways
        for case, ways in _suites(records)["steps"].items()
        if case.startswith("training")
    }
    if steps:
        _chart(steps, caption, ROOT / "docs" / "speed.png")


if __name__ == "__main__":
    main()
