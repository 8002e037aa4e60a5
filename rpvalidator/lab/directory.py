"""A lab's directory. A new build replaces the previous build atomically.

    NAME.tal                  a copy of the current build's TAL
    mirror, rrdp              links into `current`
    current                   a link to the latest build; replacing the link publishes a build
    builds/N/                 mirror/, rrdp/, the TALs and state.json
    keys/                     private keys

The previous build is kept, because a client may still be reading it.
"""

import fcntl
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from rpvalidator.lab.disk import flush, replace_file, replace_link
from rpvalidator.lab.state import State, read_state, write_state
from rpvalidator.model.errors import BusyError, InputError

_LINKS = "mirror", "rrdp"
_STATE = "state.json"


@dataclass(frozen=True, slots=True)
class LabDirectory:
    root: Path

    @property
    def current(self) -> Path:
        return self.root / "current"

    @property
    def keys(self) -> Path:
        return self.root / "keys"

    @property
    def _builds(self) -> Path:
        return self.root / "builds"

    def tal(self, anchor: str) -> Path:
        return self.root / f"{anchor}.tal"

    def state(self) -> State | None:
        """None if no build has been published here."""
        if os.path.lexists(self.current) or (self.root / "mirror").is_symlink():
            return read_state(self.current / _STATE)
        return None

    @contextmanager
    def locked(self) -> Iterator[None]:
        lock = self.root / "lab.lock"
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"{self.root} is not a directory; choose another --out")
        # Another build may be starting. It creates the lock first, so check the lock last.
        links = [self.root / name for name in ("current", *_LINKS)]
        found = [path for path in (*links, self.keys, self._builds) if os.path.lexists(path)]
        if found and not lock.exists() and not (self.current / _STATE).exists():
            raise InputError(
                f"{found[0]} does not belong to a lab; move it, or choose another --out"
            )
        for path in links:
            if path.exists() and not path.is_symlink():
                raise InputError(f"{path} should be a link; copy a lab with `cp -a` to keep links")
        self.root.mkdir(parents=True, exist_ok=True)
        with lock.open("a") as handle:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BusyError(f"another build holds {self.root}; wait for it to end") from None
            yield

    def check_room_for(self, anchors: Iterable[str]) -> None:
        """Refuse to overwrite a TAL that this lab did not write."""
        for path in map(self.tal, anchors):
            if path.exists() and not any(self._builds.glob(f"*/{path.name}")):
                raise InputError(
                    f"{path} is not from this lab; move it, or rename the trust anchor"
                )

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty directory to fill and then `publish`. Clients cannot see it until then."""
        draft = self._builds / "draft"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        try:
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def carry_over(self, draft: Path, names: Iterable[str]) -> None:
        """Link files from the current build, so that rsync sees them as unchanged."""
        for name in names:
            old, new = self.current / name, draft / name
            if old.is_file() and not old.is_symlink():
                new.parent.mkdir(parents=True, exist_ok=True)
                try:
                    new.hardlink_to(old)
                except OSError:
                    shutil.copy2(old, new)

    def publish(self, draft: Path, state: State) -> None:
        write_state(draft / _STATE, state)
        for path in (*draft.rglob("*"), draft):
            if path.is_dir() or path.stat().st_nlink == 1:
                flush(path)
        build = self._builds / str(state.build)
        shutil.rmtree(build, ignore_errors=True)  # a killed build may have left this directory
        draft.rename(build)
        flush(self._builds)

        tals = {self.root / tal.name: tal.read_bytes() for tal in build.glob("*.tal")}
        changed = {path: text for path, text in tals.items() if not _has_content(path, text)}
        for path in changed:
            if (self.current / path.name).exists():  # switch the TAL with the repository
                replace_link(path, f"current/{path.name}")
        replace_link(self.current, f"builds/{build.name}")

        for name in _LINKS:
            replace_link(self.root / name, f"current/{name}")
        for path, text in changed.items():
            replace_file(path, text)
        self._remove_old_files(state)

    def _remove_old_files(self, state: State) -> None:
        for tal in self._builds.glob("*/*.tal"):
            copy = self.tal(tal.stem)
            if not (self.current / tal.name).exists() and _has_content(copy, tal.read_bytes()):
                copy.unlink()
        for build in self._builds.iterdir():
            if build.name not in (str(state.build), str(state.build - 1)):
                shutil.rmtree(build, ignore_errors=True)


def _has_content(path: Path, data: bytes) -> bool:
    with suppress(FileNotFoundError):
        return not path.is_symlink() and path.read_bytes() == data
    return False
