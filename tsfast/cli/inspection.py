"""`tsfast info` and `tsfast inspect`."""

import importlib.metadata
import platform
from typing import Annotated, Any

from typer import Option

import tsfast
from tsfast.cli._options import Json, Reader, reads_file
from tsfast.cli._output import print_json, print_table


@reads_file
def inspect(read: Reader, as_json: Json = False) -> None:
    """Show how FILE is read."""
    from tsfast.data.reader import read_table

    frame, frequency, _ = read_table(read())
    ends = [t.isoformat() if hasattr(t, "isoformat") else t for t in frame.index[[0, -1]].tolist()]
    facts = {
        "rows": len(frame),
        "time_column": frame.index.name,
        "frequency": frequency,
        "start": None if frame.index.name is None else ends[0],
        "end": None if frame.index.name is None else ends[1],
    }
    means, missing = frame.mean().tolist(), frame.isna().sum().tolist()
    if as_json:
        print_json({**facts, "columns": list(frame.columns), "means": means, "missing": missing})
        return
    print_table(
        [[key.replace("_", " "), "none" if v is None else str(v)] for key, v in facts.items()]
    )
    columns = zip(frame.columns, frame.min(), means, frame.max(), missing, strict=True)
    rows = [[name, *(f"{v:.6g}" for v in values), str(count)] for name, *values, count in columns]
    print()
    print_table([["column", "least", "mean", "greatest", "missing"], *rows])


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def versions() -> dict[str, Any]:
    import torch

    from tsfast import backends

    is_threaded = backends.extension is None or backends.extension.threaded
    return {
        "tsfast": tsfast.__version__,
        "python": platform.python_version(),
        "torch": torch.__version__,
        "triton": _version("triton"),
        "instruction_set": backends.extension and backends.instruction_set(),
        "threads": torch.get_num_threads() if is_threaded else 1,
    }


def print_versions(facts: dict[str, Any]) -> None:
    print_table([[key.replace("_", " "), str(value or "none")] for key, value in facts.items()])


def info(
    check: Annotated[bool, Option("--check", help="Test each op against its reference.")] = False,
    as_json: Json = False,
) -> None:
    """Show versions, the instruction set, threads, and each op's backend."""
    import torch

    from tsfast import backends
    from tsfast._runtime import fused
    from tsfast.cli import _self_check

    devices = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    ops: dict[str, dict[str, str]] = {op: {} for op in sorted(fused.OPS)}
    on_gpu = {op: "triton" if fused.OPS[op].has_triton_kernel else "composed" for op in ops}
    on_gpu["dropout"] = "reference (unless it has a seed)"
    failures = []
    for device in map(torch.device, devices):
        for op, row in ops.items():
            backend, reason = backends.explain(empty := torch.empty(0, device=device))
            if check and backend != "reference":
                problem = _self_check.problem(op, backend, device)
                failures += [op] * bool(problem)
                reason = problem or "checked"
            if backend == "triton" and (
                on_gpu[op] == "composed" or backends.would_choose_triton(empty)
            ):
                backend = on_gpu[op]
            row[str(device)] = f"{backend} ({reason})" if reason else backend
    if as_json:
        print_json({**versions(), "ops": ops, "auto_on_a_gpu": on_gpu})
    else:
        print_versions(versions())
        print()
        print_table(
            [
                ["op", *(f"on {d}" for d in devices), "auto on a GPU"],
                *([op, *row.values(), on_gpu[op]] for op, row in ops.items()),
            ]
        )
    if failures:
        raise RuntimeError(f"the check failed for {', '.join(failures)}")
