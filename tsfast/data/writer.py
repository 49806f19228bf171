"""Writing results: CSV that is safe in a spreadsheet, and files that appear whole or not at all."""

import errno
import os
import re
import secrets
from pathlib import Path

import pandas as pd

FORMULA_START = r"[-=+@\t\r]"


def to_csv(frame: pd.DataFrame) -> str:
    """CSV text. A name that begins like a formula gets a leading apostrophe, which `read` drops."""

    def safe(name: object) -> str:
        return re.sub(f"^(?={FORMULA_START})", "'", str(name))

    if frame.attrs.get("is_long"):  # Its series' names are cells, and its index says nothing.
        names = {n: frame[n].map(safe) for n in frame if pd.api.types.is_string_dtype(frame[n])}
        return frame.assign(**names).rename(columns=safe).to_csv(index=False, lineterminator="\n")  # type: ignore[arg-type]
    label = safe(frame.index.name or "step")
    return frame.rename(columns=safe).to_csv(index_label=label, lineterminator="\n")


def write_atomically(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file() and not path.is_dir():  # Such as /dev/stdout.
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
    _sync(path.parent)


def _sync(folder: Path) -> None:
    """Makes the rename last through a power cut."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder, and needs none of this.
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some file systems sync no folder.
            raise
    finally:
        os.close(descriptor)
