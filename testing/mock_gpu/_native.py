"""Builds and loads device.cpp. PyTorch looks for CUDA's hooks once, so this must come first."""

import ctypes
import hashlib
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_SOURCE = Path(__file__).with_name("device.cpp")


def _built(torch: Path) -> Path:
    digest = hashlib.sha256(_SOURCE.read_bytes() + (torch / "version.py").read_bytes())
    digest.update(bytes(torch))
    built = Path(tempfile.gettempdir(), f"tsfast-mock-gpu-{digest.hexdigest()[:16]}.so")
    if not built.exists():
        own, folder = built.with_suffix(f".{os.getpid()}"), torch / "lib"
        command = ["c++", "-std=c++20", "-shared", "-fPIC", f"-isystem{torch}/include", _SOURCE]
        links = [f"-L{folder}", f"-Wl,-rpath,{folder}", "-ltorch_cpu", "-lc10"]
        subprocess.run([*command, *links, "-o", own], check=True, timeout=600)
        own.replace(built)  # Another process may be building it too.
    return built


def _loaded() -> ctypes.CDLL:
    if "torch" in sys.modules:
        raise ImportError("import mock_gpu before torch")
    torch = Path(importlib.util.find_spec("torch").origin).parent
    if any((torch / "lib" / name).exists() for name in ("libtorch_cuda.so", "libtorch_hip.so")):
        raise ImportError("the mock GPU needs a CPU build of torch; with this one, use --simulate")
    return ctypes.CDLL(str(_built(torch)))


library = _loaded()
