"""Atomic changes to a lab's directory, which survive a power failure.

Temporary files have fixed names, so only one process may change a given path at a time.
"""

import os
from pathlib import Path


def replace_file(path: Path, data: bytes, mode: int = 0o666) -> None:
    temporary = _temporary_path(path)
    with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(data)
    flush(temporary)
    temporary.replace(path)
    flush(path.parent)


def replace_link(path: Path, target: str) -> None:
    temporary = _temporary_path(path)
    temporary.symlink_to(target)
    temporary.replace(path)
    flush(path.parent)


def flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _temporary_path(path: Path) -> Path:
    temporary = path.with_name(f".{path.name}.part")
    temporary.unlink(missing_ok=True)
    return temporary
