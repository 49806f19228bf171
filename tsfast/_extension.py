"""Loads the compiled kernels, and ties them to this process's PyTorch."""

import importlib
from pathlib import Path
from types import ModuleType

import torch

import tsfast
from tsfast._runtime import torch_private
from tsfast.declarations import declarations

_FORKED_WITHOUT_EXEC = 0x40  # Among the flags in Linux's /proc/self/stat.


def load() -> tuple[ModuleType | None, str]:
    """The extension, or else the reason that there is none."""
    try:
        extension = importlib.import_module("tsfast._cpu")
    except ImportError as error:
        return None, f"the compiled extension did not load ({error})"
    verify(getattr(extension, "descriptions", None))
    exchange = getattr(torch.Tensor, "__dlpack_c_exchange_api__", None)
    extension.know_types(
        torch.Tensor, torch.nn.Parameter, torch.nn.Module, torch_private.TABLES, exchange
    )
    threaded = not _may_have_lost_threads() and extension.join_thread_pool(
        torch_private.library_file
    )
    vars(extension)["threaded"] = threaded
    return extension, ""


def verify(built_from: dict[str, str] | None) -> None:
    """A kernel that read its arguments by another declaration would give wrong numbers."""
    declared = {found.name: found.description() for found in declarations()}
    stale = [name for name, text in (built_from or {}).items() if declared.get(name) != text]
    if stale or built_from is None:
        raise ImportError(
            f"tsfast's extension was built from other declarations of "
            f"{', '.join(stale) or 'the kernels'}; install tsfast again to rebuild it"
        )


def _may_have_lost_threads() -> bool:
    """Whether this process was forked from one that had loaded torch.

    It then has a record of OpenMP's threads but not the threads, and would wait for them for ever.
    """
    if tsfast._forked_after_torch:
        return True
    # The fork may have come before tsfast was imported at all. Linux can tell.
    try:
        _, parent, *_, flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[:7]
    except OSError:
        return False
    if not int(flags) & _FORKED_WITHOUT_EXEC:
        return False
    try:
        own, theirs = (Path(f"/proc/{pid}/maps").read_bytes() for pid in ("self", parent))
    except OSError:
        return True
    is_the_forker = own.partition(b"\n")[0] == theirs.partition(b"\n")[0]
    return not is_the_forker or b"libtorch" in theirs
