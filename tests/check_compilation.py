"""Compiles the Triton kernels under each release of Triton that is accepted, for each GPU.

It takes a sample: under one release a kernel meets half of the targets, each in another of its
variants, with TF32 and without. With `--lowest`, the lowest release compiles each kernel once.
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
WORKERS = 2


def lowest():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return extras["optional-dependencies"]["triton"][0].removeprefix("triton>=")


def releases():
    """The lowest, and the last patch of each later minor release."""
    listing = subprocess.check_output([*PIP, "index", "versions", "triton"], text=True)
    found = re.search(r"Available versions: (.*)", listing)[1].split(", ")
    last = {tuple(map(int, release.split(".")[:2])): release for release in reversed(found)}
    first = tuple(map(int, lowest().split(".")[:2]))
    return [lowest(), *(last[minor] for minor in sorted(last) if minor > first)]


def installed(release):
    folder = ROOT / "build" / "triton" / release
    if not folder.exists():
        options = ["--quiet", "--no-deps", "--target", folder]
        subprocess.run([*PIP, "install", *options, f"triton=={release}"], check=True)
    return folder


def sample(turn, once):
    """The launches to compile, each with its target."""
    import torch

    from benchmarks.gpu_kernels import TARGETS, TIMED, variants

    kernels = defaultdict(lambda: defaultdict(dict))
    for precision in ("highest", "high"):
        torch.set_float32_matmul_precision(precision)
        for case in TIMED:
            for dtype in (torch.float32, torch.bfloat16):
                for key, launch in variants(case, dtype).items():
                    kernels[launch.name]["'tf32'" in key][key] = launch
    for index, name in enumerate(sorted(kernels)):
        targets = [*TARGETS][(index + turn) % 2 :: 2]
        for step, target in enumerate(["sm_80"] if once else targets):
            for own in [*kernels[name].values()][: 1 if once else 2]:
                yield [*own.values()][(step + turn * len(targets)) % len(own)], target


def work(turn, part, once):
    import triton

    from benchmarks.gpu_kernels import TARGETS, usage

    failures, jobs = 0, [*sample(turn, once)][part::WORKERS]
    for launch, target in jobs:
        try:
            needed = usage(launch, target).shared_bytes
            assert needed <= TARGETS[target][1], f"it needs {needed} bytes of shared memory"
        except Exception as error:
            failures += 1
            print(f"FAILED for {target}: {launch.variant}\n{type(error).__name__}: {error}")
    print(f"Triton {triton.__version__}: {len(jobs) - failures} of {len(jobs)} compiled")
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lowest", action="store_true")
    parser.add_argument("--worker", type=int, nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        return bool(work(*args.worker, args.lowest))

    def run(job):
        turn, folder, part = job
        environment = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
        environment.pop("TRITON_INTERPRET", None)
        command = [sys.executable, *sys.argv, "--worker", str(turn), str(part)]
        return subprocess.run(command, env=environment).returncode

    folders = map(installed, [lowest()] if args.lowest else releases())
    jobs = [(turn, folder, part) for turn, folder in enumerate(folders) for part in range(WORKERS)]
    with ThreadPoolExecutor(WORKERS) as pool:
        return any(list(pool.map(run, jobs)))


if __name__ == "__main__":
    sys.exit(main())
