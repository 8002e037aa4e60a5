"""Handing jobs to worker processes, in batches."""

import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

from rpvalidator.model.errors import Error, NotPublishedError
from rpvalidator.model.policy import Policy
from rpvalidator.store.database import Database
from rpvalidator.sync.events import Inbox
from rpvalidator.sync.jobs import Job, Judge
from rpvalidator.sync.processes import child_environment

FILES_WITHOUT_WORKERS = 1500
"""This many are judged in less time than a worker takes to start."""

_FILES_IN_A_BATCH = 600
_BATCHES_AHEAD = 6  # for each worker

Batch = list[tuple[Job, Callable[[Any], None]]]


class Workers:
    """Workers are programs of their own and not forks, since the run has threads by then."""

    def __init__(
        self, inbox: Inbox, database: Database, policy: Policy, now: int, count: int
    ) -> None:
        self._inbox = inbox
        self._greeting = (database.path, policy, now)
        self._own_judge = Judge(database.reader, policy, now)
        self._count = count
        self._batch: Batch = []
        self._files_in_batch = 0
        self._files_in_all = 0
        self._batches_out = 0
        self._queue: SimpleQueue[Batch | None] = SimpleQueue()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._threads: list[threading.Thread] = []

    @property
    def want_more(self) -> bool:
        return self._batches_out < _BATCHES_AHEAD * self._count

    def submit(self, job: Job, files: int, then: Callable[[Any], None]) -> None:
        self._batch.append((job, then))
        self._files_in_batch += files + 1
        if self._files_in_batch >= _FILES_IN_A_BATCH:
            self.flush()

    def flush(self) -> None:
        if not self._batch:
            return
        batch, self._batch = self._batch, []
        self._files_in_all += self._files_in_batch
        self._files_in_batch = 0
        self._inbox.expected += 1
        self._batches_out += 1
        if self._files_in_all <= FILES_WITHOUT_WORKERS:
            self._deliver(self._own_judge.run, batch)
            return
        while len(self._processes) < self._count:
            self._start_worker()
        self._queue.put(batch)

    def _deliver(self, run: Callable[[list[Job]], list[Any]], batch: Batch) -> None:
        def hand_back(results: list[Any]) -> None:
            self._batches_out -= 1
            for (_, then), result in zip(batch, results, strict=True):
                then(result)

        self._inbox.deliver(partial(run, [job for job, _ in batch]), hand_back)

    def _start_worker(self) -> None:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "rpvalidator.sync.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=child_environment(),
            start_new_session=True,  # Ctrl-C is for the sync, which then ends its workers
        )
        self._processes.append(process)
        thread = threading.Thread(target=self._feed, args=(process,), daemon=True)
        thread.start()
        self._threads.append(thread)

    def _feed(self, process: "subprocess.Popen[bytes]") -> None:
        messages: list[object] = [self._greeting]
        while (batch := self._queue.get()) is not None:
            self._deliver(partial(_ask, process, messages), batch)
            messages = []

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            self._queue.put(None)
        for thread in self._threads:
            thread.join()
        for process in self._processes:
            with suppress(BrokenPipeError), process:
                pass
            process.wait()
        self._processes, self._threads = [], []


def _ask(process: "subprocess.Popen[bytes]", first: list[object], jobs: list[Job]) -> list[Any]:
    assert process.stdin and process.stdout
    try:
        for message in (*first, jobs):
            pickle.dump(message, process.stdin)
        process.stdin.flush()
        answer: list[Any] | Error = pickle.load(process.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        process.kill()
        status = process.wait()
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        raise NotPublishedError(
            f"a worker process {how}; is the machine short of memory?"
        ) from None
    if isinstance(answer, Error):
        raise answer
    return answer
