"""Changes to a lab's directory that happen whole or not at all, even if the power fails.

Drafts have fixed names, so only one process may change a given path at a time.
"""

import os
from pathlib import Path


def replace_file(path: Path, data: bytes, mode: int = 0o666) -> None:
    draft = _draft_of(path)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(data)
    flush(draft)
    draft.replace(path)
    flush(path.parent)


def replace_link(path: Path, target: str) -> None:
    draft = _draft_of(path)
    draft.symlink_to(target)
    draft.replace(path)
    flush(path.parent)


def flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _draft_of(path: Path) -> Path:
    draft = path.with_name(f".{path.name}.part")
    draft.unlink(missing_ok=True)
    return draft
