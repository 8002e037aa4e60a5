"""A lab's directory, in which a build takes the place of the last in one step.

    NAME.tal                  a copy of the current build's
    mirror, rrdp              links into `current`
    current                   a link to the latest build; replacing it is what publishes
    builds/N/                 mirror/, rrdp/, the TALs and state.json
    keys/                     private

The build before the current one stays, for readers that are still in it.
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

_VIEWS = "mirror", "rrdp"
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
        # The lock comes before all else in a lab, so it is looked for after all else.
        links = [self.root / name for name in ("current", *_VIEWS)]
        found = [path for path in (*links, self.keys, self._builds) if os.path.lexists(path)]
        if found and not lock.exists() and not (self.current / _STATE).exists():
            raise InputError(f"{found[0]} is not a lab's; move it, or choose another --out")
        for path in links:
            if path.exists() and not path.is_symlink():
                raise InputError(f"{path} should be a link; copy a lab with `cp -a`, to keep them")
        self.root.mkdir(parents=True, exist_ok=True)
        with lock.open("a") as handle:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BusyError(f"another build holds {self.root}; wait for it to end") from None
            yield

    def check_room_for(self, anchors: Iterable[str]) -> None:
        """The operator may keep other TALs here, and none of those is overwritten."""
        for path in map(self.tal, anchors):
            if path.exists() and not any(self._builds.glob(f"*/{path.name}")):
                raise InputError(f"{path} is not this lab's; move it, or rename the trust anchor")

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty directory to fill and then `publish`. Until then no reader can come upon it."""
        draft = self._builds / "draft"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        try:
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def carry_over(self, draft: Path, names: Iterable[str]) -> None:
        """Share files with the current build, so that to rsync they are unchanged."""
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
        shutil.rmtree(build, ignore_errors=True)  # of a build killed just before it published
        draft.rename(build)
        flush(self._builds)

        tals = {self.root / tal.name: tal.read_bytes() for tal in build.glob("*.tal")}
        changed = {path: text for path, text in tals.items() if not _holds(path, text)}
        for path in changed:
            if (self.current / path.name).exists():  # so that it changes with the repository
                replace_link(path, f"current/{path.name}")
        replace_link(self.current, f"builds/{build.name}")

        for name in _VIEWS:
            replace_link(self.root / name, f"current/{name}")
        for path, text in changed.items():
            replace_file(path, text)
        self._tidy(state)

    def _tidy(self, state: State) -> None:
        for tal in self._builds.glob("*/*.tal"):
            if tal.stem not in state.anchors and _holds(self.tal(tal.stem), tal.read_bytes()):
                self.tal(tal.stem).unlink()
        for build in self._builds.iterdir():
            if build.name not in (str(state.build), str(state.build - 1)):
                shutil.rmtree(build, ignore_errors=True)


def _holds(path: Path, data: bytes) -> bool:
    with suppress(FileNotFoundError):
        return not path.is_symlink() and path.read_bytes() == data
    return False
