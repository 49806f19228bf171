"""Builds tsfast._cpu: each op's source once per instruction set. It needs no torch."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import ninja
import pybind11
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

sys.path.insert(0, str(Path(__file__).parent))
from csrc.generate import generate

SOURCES = Path("csrc")
KERNELS = sorted((SOURCES / "ops").rglob("*.cpp"))
FLAGS = [
    *("-std=c++17", "-O2", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wno-psabi"),
    *("-ffp-contract=fast", "-fno-math-errno"),
]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g1"]
AVX2 = ["-mavx2", "-mfma", "-mtune=skylake"]
AVX512 = ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma", "-mtune=skylake-avx512"]
# The baseline comes first: see Note [One definition per instruction set] in csrc/runtime.h.
INSTRUCTION_SETS = {"portable": (4, []), "avx2": (8, AVX2), "avx512": (16, AVX512)}

NO_COMPILER = """
tsfast needs GCC 12+ or Clang 14+ to build its CPU kernels, and {problem}.
Install one (Debian and Ubuntu: apt install g++; macOS: xcode-select --install) or name it in CXX.
For a reference-only install, which is correct but not fast, set TSFAST_REFERENCE_ONLY=1."""

NO_HEADERS = """
tsfast needs Python.h to build its CPU kernels, and this Python was installed without it.
Install its headers (Debian and Ubuntu: apt install python{version}-dev; Fedora: dnf install
python3-devel). For a reference-only install, set TSFAST_REFERENCE_ONLY=1."""


def switch(name: str) -> bool:
    return os.environ.get(name, "0") not in ("", "0")


def compiles(compiler: list[str], source: str, *flags: str) -> bool:
    command = [*compiler, *flags, "-std=c++17", "-fsyntax-only", "-x", "c++", "-"]
    return subprocess.run(command, input=source.encode(), capture_output=True).returncode == 0


def find_compiler() -> list[str]:
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    if shutil.which(compiler[0]) is None:
        raise CompileError(NO_COMPILER.format(problem=f"no compiler {compiler[0]!r} was found"))
    probe = """#include <vector>
        typedef float V __attribute__((vector_size(8)));
        V swap(V v) { return __builtin_shufflevector(v, v, 1, 0); }"""
    if not compiles(compiler, probe):
        raise CompileError(NO_COMPILER.format(problem=f"{compiler[0]!r} fails on a test file"))
    if not compiles(compiler, "#include <Python.h>", f"-I{sysconfig.get_path('include')}"):
        raise CompileError(NO_HEADERS.format(version=sysconfig.get_python_version()))
    return compiler


def compile_jobs() -> list[tuple[Path, str, list[str]]]:
    """Each object's source, name and own flags, in link order."""
    includes = [f"-I{pybind11.get_include()}", f"-I{sysconfig.get_path('include')}"]
    emulate = ["-DTSFAST_EMULATE_AVX512"] if switch("TSFAST_EMULATE_AVX512") else []
    jobs = [(source, f"{source.stem}.o", ["-O3"]) for source in sorted(SOURCES.glob("*.cpp"))]
    for source in sorted((SOURCES / "python").glob("*.cpp")):
        jobs.append((source, f"{source.stem}.o", includes + emulate))
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    for name, (lanes, flags) in INSTRUCTION_SETS.items():
        if name == "portable" or is_x86:
            target = AVX2 if emulate and name == "avx512" else flags
            defines = [f"-DTSFAST_ISA={name}", f"-DTSFAST_LANES={lanes}"]
            for source in KERNELS:
                jobs.append((source, f"{source.stem}.{name}.o", target + defines))
    return jobs


def escaped(path: Path) -> str:
    return str(path.resolve()).replace("$", "$$").replace(" ", "$ ").replace(":", "$:")


class NinjaBuild(build_ext):
    def build_extension(self, ext: Extension) -> None:
        compiler = find_compiler()
        folder = Path(self.build_temp)
        generate(folder / "declared", [source.stem for source in KERNELS])
        flags = [*FLAGS, f"-I{SOURCES.resolve()}", f"-I{folder.resolve()}"]
        if switch("TSFAST_SANITIZE"):
            flags += SANITIZERS
        link = (
            ["-bundle", "-undefined", "dynamic_lookup"]
            if sys.platform == "darwin"
            else ["-shared", "-pthread", "-ldl"]
        )
        command = shlex.join(compiler + flags).replace("$", "$$")
        lines = [
            f"rule compile\n  command = {command} $flags -MD -MF $out.d -c $in -o $out",
            "  depfile = $out.d\n  deps = gcc",
            f"rule link\n  command = {command} $in {shlex.join(link)} -o $out",
        ]
        jobs = compile_jobs()
        for source, name, own_flags in jobs:
            lines.append(f"build {name}: compile {escaped(source)}")
            lines.append(f"  flags = {shlex.join(own_flags).replace('$', '$$')}")
        lines.append(f"build _cpu.so: link {' '.join(name for _, name, _ in jobs)}\n")

        (folder / "build.ninja").write_text("\n".join(lines))
        program = shutil.which("ninja") or os.path.join(ninja.BIN_DIR, "ninja")
        if subprocess.run([program, "-C", str(folder)]).returncode != 0:
            raise CompileError(NO_COMPILER.format(problem="the build failed as shown above"))
        target = Path(self.get_ext_fullpath(ext.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(folder / "_cpu.so", target)


setup(
    packages=[
        *find_packages(include=["tsfast*"]),
        *(f"tsfast.{name}" for name in find_packages(include=["kernels*"])),
    ],
    ext_modules=[] if switch("TSFAST_REFERENCE_ONLY") else [Extension("tsfast._cpu", sources=[])],
    cmdclass={"build_ext": NinjaBuild},
)
