"""How a sync asks the server of its data directory for a result.

The question is a file in the directory, so only those who may write there can ask. It outlasts a
restart of the server's child. The sync locks the file while it waits, and the server appends the
answer as a second line.
"""

import fcntl
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from secrets import token_hex
from typing import Any, NamedTuple

from rpvalidator.model.errors import Error, HeldBackError, InputError, NotPublishedError, own_disk
from rpvalidator.store.attempts import Setup
from rpvalidator.store.locks import is_locked, is_served

_SUFFIX = ".question-to-serve"
_PAUSE = 0.05
_ERRORS = {each.__name__: each for each in (InputError, HeldBackError)}


class SyncRequest(NamedTuple):
    path: Path
    setup: Setup  # of the sync that asks

    def answer(self, outcome: Error | list[Any]) -> None:
        """`outcome` is why nothing was published, or what `ask` is to return."""
        failure = [type(outcome).__name__, str(outcome)] if isinstance(outcome, Error) else None
        line = json.dumps([failure, None if failure else outcome]) + "\n"
        with suppress(OSError), self.path.open("r+") as file:  # the sync may have gone
            file.seek(0, os.SEEK_END)
            file.write(line)


def ask(data_dir: Path, setup: Setup, waiting: Callable[[], object]) -> list[Any]:
    path = data_dir / f".{token_hex(8)}{_SUFFIX}"
    with own_disk("write", data_dir), path.open("x") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
            print(json.dumps(setup), file=file, flush=True)
            while len(lines := _whole_lines(path)) < 2:
                if not is_served(data_dir):
                    raise NotPublishedError("`serve` stopped before it published; sync again")
                waiting()
                time.sleep(_PAUSE)
        finally:
            path.unlink(missing_ok=True)
    failure, result = json.loads(lines[1])
    if failure:
        raise _ERRORS.get(failure[0], NotPublishedError)(failure[1])
    return list(result)


def open_requests(data_dir: Path) -> Iterator[SyncRequest]:
    """A question whose sync was killed is removed, so that it accepts no later fall."""
    for path in data_dir.glob(f".*{_SUFFIX}"):
        with suppress(OSError, ValueError, TypeError):
            lines = _whole_lines(path)
            if lines and not is_locked(path):
                path.unlink()
            elif len(lines) == 1:
                yield SyncRequest(path, Setup.decode(*json.loads(lines[0])))


def _whole_lines(path: Path) -> list[str]:
    return path.read_text().split("\n")[:-1]
