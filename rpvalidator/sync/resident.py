"""The engine as the child process of `serve`. Each outcome is a line on standard output.

The child ends when its settings must be read again. `serve` then starts a new child.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from hashlib import sha256
from math import inf
from pathlib import Path

from rpvalidator.model.errors import BusyError, NotPublishedError
from rpvalidator.model.text import printable
from rpvalidator.model.times import MINUTE
from rpvalidator.store.locks import exclusive, lending
from rpvalidator.sync.engine import Observer
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.failures import load_or_record_failure
from rpvalidator.sync.heartbeat import Heartbeat
from rpvalidator.sync.inputs import input_files
from rpvalidator.sync.processes import release_memory
from rpvalidator.sync.run import run_engine
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.validator.validator import Summary

_TIME_TO_TIDY = 5


def stay_resident(
    settings: Settings, config: Path | None, published: Callable[[Summary], str | None]
) -> None:
    """`published` is called after each publication, and returns an error message or None."""

    def hash_inputs() -> bytes:
        return _hash_files([*input_files(settings), *([config] if config else [])])

    heartbeat = Heartbeat(settings.policy.limits.run_seconds)
    heartbeat.start(lambda: _tell("alive"))
    with lending(settings.data_dir) as is_asked_for:

        def is_wanted() -> bool:
            """Every loop in which this thread waits asks this, the engine's included."""
            heartbeat.come_round()
            return is_asked_for()

        observer = _Resident(
            published, is_wanted, hash_inputs, min(settings.interval or MINUTE, MINUTE)
        )
        threading.Thread(target=_listen, args=(observer,), daemon=True).start()
        clock = SystemClock()
        inputs = load_or_record_failure(settings, clock)
        with _once_free(settings.data_dir, is_wanted):
            run_engine(inputs, observer, clock, resident=True)
        if is_wanted():
            _tell("busy")
        while is_wanted():
            time.sleep(observer.patience)


class _Resident(Observer):
    patience = 0.5

    def __init__(
        self,
        published: Callable[[Summary], str | None],
        is_wanted: Callable[[], bool],
        hash_inputs: Callable[[], bytes],
        look_every: int,
    ) -> None:
        self.reload = False
        self._published, self._is_wanted = published, is_wanted
        self._hash_inputs, self._first_hash = hash_inputs, hash_inputs()
        self._look_every, self._looked = look_every, time.monotonic()
        self._has_outcome, self._released = False, -inf

    def published(self, summary: Summary) -> str | None:
        self._has_outcome = True
        failure = self._published(summary)
        _tell(f"failed {failure}" if failure else "published")
        if time.monotonic() > self._released + MINUTE:
            self._released = time.monotonic()
            release_memory()
        return failure

    def held_back(self, why: NotPublishedError) -> None:
        self._has_outcome = True
        _tell(f"failed {why}")

    def wants_to_stop(self) -> bool:
        """A reload waits for the first outcome, which may be a long download."""
        if time.monotonic() > self._looked + self._look_every:
            self._looked = time.monotonic()
            self.reload |= self._hash_inputs() != self._first_hash
        return self._is_wanted() or (self.reload and self._has_outcome)


def _once_free(data_dir: Path, is_wanted: Callable[[], bool]) -> ExitStack:
    held, has_told = ExitStack(), False
    while True:
        with suppress(BusyError):
            if not is_wanted():
                held.enter_context(exclusive(data_dir))
                return held
        if not has_told:
            has_told = True
            _tell("busy")
        time.sleep(_Resident.patience)


def _listen(observer: _Resident) -> None:
    """Any input asks for a reload. The input closes when the server ends, even by a kill."""
    while os.read(0, 64):
        observer.reload = True
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_TIME_TO_TIDY)
    os._exit(1)


def _tell(outcome: str) -> None:
    """Unbuffered, since two threads write. Once the server has gone, `_listen` ends the child."""
    with suppress(BrokenPipeError):
        os.write(1, f"{printable(outcome)}\n".encode())


def _hash_files(paths: Iterable[Path]) -> bytes:
    digest = sha256()
    for path in paths:
        with suppress(OSError):
            if path.is_file():
                digest.update(os.fsencode(path) + sha256(path.read_bytes()).digest())
    return digest.digest()
