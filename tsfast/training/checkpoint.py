"""The checkpoint folder: `model.json` and the safetensors files that it names. No pickle.

Tensor files are named by their content and written first. Replacing `model.json` is the one step
that commits a checkpoint, so an interrupted write leaves the last one whole.
"""

import contextlib
import hashlib
import json
import logging
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from tsfast.data.writer import write_atomically

FORMAT_VERSION = 3
MANIFEST = "model.json"
_TENSOR_FILE = r"(weights|training)-[0-9a-f]{16}\.safetensors"
_log = logging.getLogger("tsfast")


class CheckpointError(ValueError):
    """A checkpoint is absent, damaged, or from a newer release."""


def exists(folder: Path) -> bool:
    return (folder / MANIFEST).exists()


def refuse_to_overwrite(folder: Path, remedy: str) -> None:
    if exists(folder):
        raise FileExistsError(f"{folder} already holds a model; {remedy}")


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keeps other writers out. The system holds the lock, so it ends with its process."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"--out must be a folder, and {folder} is a file")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        descriptor = _lock(folder)
    except (BlockingIOError, FileExistsError):
        raise FileExistsError(
            f"another run is writing to {folder}; wait for it, or choose another --out"
        ) from None
    try:
        yield
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()
        os.close(descriptor)


def _lock(folder: Path) -> int:
    try:
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
    except (ImportError, PermissionError):  # Windows deletes such a file when its process ends.
        if hasattr(os, "O_TEMPORARY"):
            return os.open(folder / ".lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        return os.open(os.devnull, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise
    except OSError:
        _log.warning(f"{folder} cannot be locked, so start no other run there")
    return descriptor


def _name(role: str, content: bytes) -> str:
    return f"{role}-{hashlib.sha256(content).hexdigest()[:16]}.safetensors"


def _digest(manifest: Mapping[str, Any]) -> str:
    """Of its content, whatever an editor or Git has done to the spaces."""
    content = {key: value for key, value in manifest.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(
    folder: Path, manifest: Mapping[str, Any], tensors: Mapping[str, Mapping[str, Tensor]]
) -> None:
    """`tensors` has the `"weights"`, and the `"training"` state if the run can be resumed."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {}
    for role, state in tensors.items():
        content = safetensors.torch.save({k: t.cpu().contiguous() for k, t in state.items()})
        files[role] = _name(role, content)
        write_atomically(folder / files[role], content)
    whole = {"format": "tsfast", "format_version": FORMAT_VERSION, "files": files, **manifest}
    whole["sha256"] = _digest(json.loads(json.dumps(whole)))
    write_atomically(folder / MANIFEST, json.dumps(whole, indent=1, allow_nan=False).encode())
    ours = rf"{_TENSOR_FILE}|\.({_TENSOR_FILE}|model\.json)\.[0-9a-f]{{8}}\.partial"
    for path in folder.iterdir():
        if re.fullmatch(ours, path.name) and path.name not in files.values():
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def blaming(folder: Path) -> Iterator[None]:
    """Turn whatever the stored content makes go wrong into an error that says so."""
    try:
        yield
    except CheckpointError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise CheckpointError(f"the checkpoint in {folder} is damaged: {cause}") from error


def read_manifest(folder: Path) -> dict[str, Any]:
    if not exists(folder):
        raise CheckpointError(f"{folder} holds no tsfast model: it has no {MANIFEST}")
    with blaming(folder):
        try:
            manifest = json.loads((folder / MANIFEST).read_bytes())
        except ValueError as error:
            raise ValueError(f"{MANIFEST} is not valid JSON") from error
        if manifest["format_version"] > FORMAT_VERSION:
            raise CheckpointError(
                f"the checkpoint in {folder} has format version {manifest['format_version']}, from "
                f"a newer tsfast; this one reads up to version {FORMAT_VERSION}, so upgrade it"
            )
        if manifest["format"] != "tsfast" or manifest["format_version"] < 1:
            raise ValueError(f"{MANIFEST} is not in a tsfast format")
        is_signed = "sha256" in manifest or manifest["format_version"] > 2
        if is_signed and manifest["sha256"] != _digest(manifest):
            raise ValueError(f"{MANIFEST} does not match its checksum")
    return dict(manifest)


def read_weights(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """With their manifest. A run that saves in between removes the files that it named."""
    manifest = read_manifest(folder)
    while True:
        try:
            return manifest, read_tensors(folder, manifest, "weights")
        except (CheckpointError, FileNotFoundError):
            tried, manifest = manifest, read_manifest(folder)
            if manifest.get("files") == tried.get("files"):
                raise


def reading_of(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """How the training file was read."""
    if manifest["format_version"] > 1:
        return dict(manifest["reading"])
    # Its model has seen the nights of a trading day as missing values, and must go on doing so.
    is_within_days = (manifest["step_seconds"] or 86_400) < 86_400
    return {"frequency": manifest["frequency"]} if is_within_days else {}


def read_tensors(folder: Path, manifest: Mapping[str, Any], role: str) -> dict[str, Tensor]:
    with blaming(folder):
        name = manifest["files"][role]
        if not re.fullmatch(_TENSOR_FILE, name) or not (folder / name).is_file():
            raise ValueError(f"the file {name} is missing")
        content = (folder / name).read_bytes()
        if _name(role, content) != name:
            raise ValueError(f"{name} does not match its checksum")
        return safetensors.torch.load(content)
