"""The engine as the child process of `serve`. Each outcome is a line on standard output.

An edit of a SLURM or watch file reaches the running engine. After an edit of any other file, the
child ends, and `serve` starts a new child.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from math import inf
from pathlib import Path

from rpvalidator.model.errors import BusyError, Error, InputError, NotPublishedError
from rpvalidator.model.text import printable
from rpvalidator.model.times import MINUTE
from rpvalidator.monitoring.systemd import Beat
from rpvalidator.store.locks import exclusive
from rpvalidator.sync.engine import Observer, OperatorRequest
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.failures import load_or_record_failure
from rpvalidator.sync.inputs import Inputs, anchor_files, hash_of, load_inputs
from rpvalidator.sync.processes import release_memory
from rpvalidator.sync.run import run_engine
from rpvalidator.sync.server_requests import SyncRequest, open_requests
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.setup import admitted, not_given_by
from rpvalidator.sync.validator.validator import Summary

_TIME_TO_TIDY = 5
_PATIENCE = 0.5


def run_child(
    settings: Settings, config: Path | None, published: Callable[[Summary], str | None]
) -> None:
    """`published` is called after each publication, and returns an error message or None."""
    child = _Child(settings, config, published)
    threading.Thread(target=_listen, args=(child.hangup,), daemon=True).start()
    for tries in count():
        with suppress(BusyError), exclusive(settings.data_dir):
            run_engine(child.inputs(), child, SystemClock(), continuous=True, again=child.inputs)
            return
        if not tries:  # a sync has begun before the server did
            _tell("busy")
        child.beat()
        time.sleep(_PATIENCE)


class _Child(Observer):
    patience = _PATIENCE

    def __init__(
        self, settings: Settings, config: Path | None, published: Callable[[Summary], str | None]
    ) -> None:
        self.hangup = threading.Event()
        self.beat = Beat(partial(_tell, "alive"))
        self._settings, self._config, self._published = settings, config, published
        self._fixed_hash, self._live_hash = self._hash_fixed_files(), self._hash_live_files()
        self._loaded = load_or_record_failure(settings, SystemClock())
        self._unusable_edit: str | None = None
        self._taken: set[Path] = set()  # the questions that the engine has yet to answer
        self._asked = self._looked = time.monotonic()
        self._is_outdated = self._has_outcome = False
        self._released = -inf

    def inputs(self) -> Inputs:
        """For a new engine, which knows of no request."""
        self._taken.clear()
        return admitted(self._loaded, int(time.time()))

    def published(self, summary: Summary) -> str | None:
        self._has_outcome = True
        self._settings = replace(self._settings, reconfigure=False)
        failure = self._published(summary) or self._unusable_edit
        _tell(f"failed {failure}" if failure else "published")
        if time.monotonic() > self._released + MINUTE:
            self._released = time.monotonic()
            release_memory()
        return failure

    def held_back(self, why: NotPublishedError) -> None:
        self._has_outcome = True
        _tell(f"failed {why}")

    def wants_to_stop(self) -> bool:
        """A restart waits for the first outcome, which may be a long download."""
        self.beat()
        return self._is_outdated and self._has_outcome

    def new_requests(self) -> Iterator[OperatorRequest]:
        if time.monotonic() < self._asked + _PATIENCE / 2:
            return
        self._asked, settings = time.monotonic(), self._settings
        questions = [q for q in open_requests(settings.data_dir) if q.path not in self._taken]
        if poll := self.hangup.is_set():
            self.hangup.clear()
            yield OperatorRequest(poll=True)
        if poll or questions or self._asked > self._looked + min(settings.interval or inf, MINUTE):
            self._looked = self._asked
            yield from self._look_at_files()
        if not self._is_outdated:  # or else the next child answers
            yield from filter(None, map(self._take, questions))

    def _look_at_files(self) -> Iterator[OperatorRequest]:
        self._is_outdated |= self._hash_fixed_files() != self._fixed_hash
        if self._is_outdated or (edited := self._hash_live_files()) == self._live_hash:
            return
        self._live_hash = edited
        try:
            loaded = load_inputs(self._settings)
            inputs = admitted(loaded, int(time.time()))
        except Error as error:
            self._unusable_edit = f"{error}; the files as they were before stay in use"
            yield OperatorRequest()  # a publication records the failure
        else:
            self._loaded, self._unusable_edit = loaded, None
            yield OperatorRequest(inputs=inputs)

    def _take(self, question: SyncRequest) -> OperatorRequest | None:
        if ignored := not_given_by(self._loaded.setup, question.setup):
            why = (
                f"`serve` is syncing in {self._settings.data_dir}, and does not have "
                f"{', '.join(ignored)}. Stop `serve` first, or choose another --data-dir"
            )
            question.answer(InputError(why))
            return None

        def answer(outcome: Summary | NotPublishedError) -> None:
            self._taken.discard(question.path)
            question.answer(outcome if isinstance(outcome, Error) else list(outcome.own_findings))

        self._taken.add(question.path)
        options = question.setup.options
        return OperatorRequest("offline" not in options, "accept_drop" in options, answer=answer)

    def _hash_fixed_files(self) -> dict[Path, str]:
        others = filter(None, (self._config, self._settings.ca_bundle))
        return {path: hash_of(path) for path in (*anchor_files(self._settings), *others)}

    def _hash_live_files(self) -> list[str]:
        return [hash_of(path) for path in (*self._settings.slurm, *self._settings.watch)]


def _listen(hangup: threading.Event) -> None:
    """Any input passes on a SIGHUP. The input closes when the server ends, even by a kill."""
    while os.read(0, 64):
        hangup.set()
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_TIME_TO_TIDY)
    os._exit(1)


def _tell(outcome: str) -> None:
    """Once the server has gone, `_listen` ends the child."""
    with suppress(BrokenPipeError):
        os.write(1, f"{printable(outcome)}\n".encode())
