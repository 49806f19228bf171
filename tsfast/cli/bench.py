"""`tsfast bench`."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any

from typer import Option

import tsfast
from tsfast.cli._options import Device, Json, names
from tsfast.cli._output import print_json, print_table
from tsfast.cli.inspection import print_versions, versions

_log = logging.getLogger("tsfast")
_GRAPH = " in a graph"


def bench(
    device: Device = "cuda",
    only: Annotated[str | None, Option(help="Such as sci_tree,SCINet.")] = None,
    compiles: Annotated[
        bool, Option("--compile/--no-compile", help="Time torch.compile too, which takes minutes.")
    ] = True,
    as_json: Json = False,
) -> None:
    """Check every kernel, and time each op and each model's training step beside PyTorch."""
    import torch

    from tsfast._runtime.fused import OPS
    from tsfast._runtime.torch_private import precision_of
    from tsfast.cli import _workloads
    from tsfast.training.distributed import checked_device

    place = checked_device(device)
    if place.type not in ("cpu", "cuda"):
        raise ValueError(f"there are kernels for cpu and cuda; got {device}")
    if (is_gpu := place.type == "cuda") and place.index is None:
        place = torch.device("cuda", torch.cuda.current_device())
    known = [
        *sorted(op for op in OPS if OPS[op].has_triton_kernel or not is_gpu),
        *_workloads.STEPS,
    ]
    if unknown := set(names(only) or ()) - set(known):
        raise ValueError(f"--only takes {', '.join(known)}; got {', '.join(sorted(unknown))}")
    facts, ways = {**versions(), "device": "cpu"}, ["tsfast", "eager", *["compiled"] * compiles]
    if is_gpu:
        gpu = torch.cuda.get_device_properties(place)
        facts["device"] = f"{gpu.name}, compute capability {gpu.major}.{gpu.minor}"
        facts["toolkit"] = torch.version.cuda or torch.version.hip
        facts["matmul_precision"] = (
            "tf32" if precision_of("cuda", "matmul") == "tf32" else "float32"
        )
        ways = [way + suffix for way in ways for suffix in ("", _GRAPH)]
    with torch.cuda.device(place) if is_gpu else contextlib.nullcontext():
        rows = {name: _measured(name, place, ways) for name in names(only) or known}
    if as_json:
        print_json({**facts, "rows": rows})
    else:
        print_versions(facts)
        _print_rows(rows, ways)
    if failed := [name for name, row in rows.items() if row["check"] != "ok"]:
        raise RuntimeError(f"the check failed for {', '.join(failed)}")


@contextlib.contextmanager
def _noting(notes: list[str], what: str) -> Iterator[None]:
    """A failure is part of the report, and so is a kernel that gave way to the reference."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tsfast.backends.FallbackWarning)
        try:
            yield
        except Exception as error:
            notes.append(f"{what}: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
    notes += [str(w.message) for w in caught if w.category is tsfast.backends.FallbackWarning]


def _measured(name: str, device: Any, ways: list[str]) -> dict[str, Any]:
    import torch

    from tsfast._runtime.fused import OPS
    from tsfast.cli import _self_check, _timing, _workloads

    _log.info("measuring %s", name)
    backend, problems, notes = "auto", list[str](), list[str]()
    if name in OPS:
        backend = "triton" if device.type == "cuda" else "cpu"
        problems += filter(None, [_self_check.problem(name, backend, device)])
        probe = _workloads.CALLS.get(name, OPS[name].probe)
        shape, build = probe.shapes[0], partial(_workloads.both_passes, probe, device)
    else:
        batch, steps, _, channels = _workloads.STEPS[name][1]
        shape = batch, steps, channels

    def work_of(way: str) -> Callable[[], object]:
        wrap = partial(torch.compile, dynamic=False) if way == "compiled" else lambda own: own
        if name not in OPS:
            return _workloads.training_step(name, device, wrap)
        return build(tsfast.ops if way == "tsfast" else tsfast.reference, wrap)

    with _noting(problems, "its first call"), tsfast.use_backend("auto"):
        work_of("tsfast")()  # On a GPU, this checks the variants that are timed.
    times: dict[str, float | None] = dict.fromkeys(ways)
    torch.compiler.reset()
    for way in ways:
        own = way.removesuffix(_GRAPH)
        with _noting(notes, way), tsfast.use_backend(backend if own == "tsfast" else "reference"):
            work = work_of(own)
            times[way] = _timing.microseconds(
                work if way == own else _timing.in_a_graph(work), device
            )
    check = "FAILED" if problems else "ok"
    return {"input": shape, "check": check, "microseconds": times, "notes": problems + notes}


def _print_rows(rows: dict[str, Any], ways: list[str]) -> None:
    print("\nMicroseconds of an op's forward and backward pass, or of a model's training step:")
    table = [["", "input", "check", *ways]]
    for name, row in rows.items():
        times = ["-" if time is None else f"{time:.0f}" for time in row["microseconds"].values()]
        table.append([name, "x".join(map(str, row["input"])), row["check"], *times])
    print_table(table)
    for name, row in rows.items():
        for note in row["notes"]:
            print(f"{name}: {note}")
