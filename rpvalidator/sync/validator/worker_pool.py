"""Hands jobs to worker processes in batches. Each CA shares its time among its children.

When a worker dies, each job of its batch is tried again alone. A job that then goes beyond its
budget, or loses its worker twice, is answered with an `Overrun`.
"""

import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from rpvalidator.model.errors import Error, NotPublishedError
from rpvalidator.model.policy import Policy
from rpvalidator.model.shares import FairQueue, Lineage
from rpvalidator.store.database import Database
from rpvalidator.sync.events import Events
from rpvalidator.sync.processes import child_environment
from rpvalidator.sync.validator.jobs import OUT_OF_MEMORY, Job, Judge, Overrun
from rpvalidator.validation.decoded import forget_decoded

FILES_WITHOUT_WORKERS = 1500
"""This many are judged in less time than a worker takes to start."""

_FILES_IN_A_BATCH = 600
_SECONDS_FOR_A_FILE = 0.0003
_SECONDS_FOR_A_BATCH = 3
_FILES_THAT_BLOAT = 2000  # a worker keeps the memory that such a point took
_MUCH = 80_000  # files. With so many to go, starting a worker costs next to nothing
_IDLE_AFTER = 3  # seconds. Idle workers are dismissed, except the first if it is not bloated
_SHARE_OF_A_RUN = 4  # no point gets more than this part of the run's time
_FROZEN_AFTER = 10  # times a point's budget, in real time. Even a busy machine answers sooner


@dataclass(slots=True, eq=False)
class Task:
    job: Job
    weight: int  # in files
    then: Callable[["Task", Any], None]
    owner: Any  # for `then`
    cancelled: bool = False
    deaths: int = 0  # of workers that had it

    @property
    def goes_alone(self) -> bool:
        return self.deaths > 0 or self.weight >= _FILES_IN_A_BATCH


Batch = list[tuple[Lineage, Task]]


class WorkerPool:
    """Workers are programs of their own and not forks, since the sync has threads by then."""

    def __init__(self, events: Events, database: Database, policy: Policy, most: int) -> None:
        self._events = events
        self._greeting = (database.path, policy)
        self._own_judge = Judge(database.reader, policy)
        self._limits = limits = policy.limits
        self._seconds = min(limits.point_seconds, limits.run_seconds / _SHARE_OF_A_RUN)
        self._most = most
        self.saves_memory = False  # use one worker if that is enough, and replace it when bloated
        self._submitted: Batch = []
        self._files_in_all = 0
        self._threads: list[threading.Thread] = []
        # The lock guards what follows it.
        self._lock = threading.Condition()
        self._queue = FairQueue[Task]()
        self._files_queued = self._busy = 0
        self._processes: set[subprocess.Popen[bytes]] = set()
        self._closed = self._needs_all = False

    def submit(self, lineage: Lineage, task: Task) -> None:
        self._submitted.append((lineage, task))

    def flush(self) -> None:
        batch, self._submitted = [each for each in self._submitted if not each[1].cancelled], []
        if not batch:
            return
        self._files_in_all += sum(task.weight + 1 for _, task in batch)
        if self._files_in_all <= FILES_WITHOUT_WORKERS:
            jobs = [task.job for _, task in batch]
            self._events.deliver(partial(self._own_judge.run, jobs), partial(_hand_back, batch))
            forget_decoded()
            return
        with self._lock:
            if not (self._queue or self._busy):
                self._queue = FairQueue()  # with no rival left, charges are forgotten
                self._needs_all = False
            self._enqueue(batch)
            self._needs_all |= not self.saves_memory or self._files_queued > _MUCH
            needed = min(self._most, self._busy + 1 + self._files_queued // _FILES_IN_A_BATCH)
        while len(self._threads) < needed:
            is_first = not self._threads
            self._threads.append(threading.Thread(target=self._feed, args=[is_first], daemon=True))
            self._threads[-1].start()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._processes:
                process.kill()
            self._lock.notify_all()
        for thread in self._threads:
            with suppress(RuntimeError):  # a signal may have come before it was started
                thread.join()

    def _enqueue(self, batch: Batch) -> None:
        for lineage, task in batch:
            self._queue.push(lineage, task)
            self._files_queued += task.weight
        self._lock.notify_all()

    # What follows runs in one thread for each worker.

    def _feed(self, is_first: bool) -> None:
        process, is_bloated = None, False

        def judge(batch: Batch) -> list[Any]:
            nonlocal process
            if process is None or process.poll() is not None:
                self._dismiss(process)
                process = self._start_worker()
            return self._judge(process, batch)

        while not self._closed:
            batch = self._next_batch(is_first, _IDLE_AFTER if process else None)
            if batch:
                self._events.deliver(partial(judge, batch), partial(_hand_back, batch))
            with self._lock:
                self._busy -= 1
                is_worth_replacing = self.saves_memory or self._files_queued > _MUCH
            is_bloated |= any(task.weight >= _FILES_THAT_BLOAT for _, task in batch)
            if (is_bloated and is_worth_replacing) or (not batch and (is_bloated or not is_first)):
                self._dismiss(process)
                process, is_bloated = None, False
        self._dismiss(process)

    def _next_batch(self, is_first: bool, patience: float | None) -> Batch:
        batch: Batch = []
        files = 0
        with self._lock:
            while files < _FILES_IN_A_BATCH and not self._closed and (self._queue or not batch):
                if not (self._queue and (is_first or self._needs_all)):
                    if self._lock.wait(patience):
                        continue
                    break
                lineage, task = self._queue.pop()
                if task.goes_alone and batch and not task.cancelled:
                    self._queue.push(lineage, task)
                    break
                self._files_queued -= task.weight
                if not task.cancelled:
                    self._queue.charge(lineage, task.weight * _SECONDS_FOR_A_FILE)
                    batch.append((lineage, task))
                    files += _FILES_IN_A_BATCH if task.goes_alone else task.weight + 1
            self._busy += 1
            return [] if self._closed else batch

    def _judge(self, process: "subprocess.Popen[bytes]", batch: Batch) -> list[Any]:
        """An answer for each job, or none at all if they will be tried again."""
        started, is_alone = time.monotonic(), len(batch) == 1
        seconds = self._seconds if is_alone else min(self._seconds / 2, _SECONDS_FOR_A_BATCH)
        answers = self._ask_in_time(process, (seconds, [task.job for _, task in batch]))
        if isinstance(answers, Error):
            raise answers
        lineage, task = batch[0]
        with self._lock:
            if is_alone:
                self._queue.charge(lineage, time.monotonic() - started)
            if answers is not None:
                return list(answers)
            if is_alone and (overrun := self._overrun(process.returncode, task.deaths)):
                return [overrun]
            for _, task in batch:
                task.deaths += 1 + is_alone
            self._enqueue(batch)
            return []

    def _ask_in_time(self, process: "subprocess.Popen[bytes]", message: object) -> Any:
        """A frozen worker uses no CPU time, so its budget would never end it."""
        seconds = min(_FROZEN_AFTER * self._seconds, threading.TIMEOUT_MAX)
        watchdog = threading.Timer(seconds, process.kill)
        watchdog.start()
        try:
            return _ask(process, message)
        finally:
            watchdog.cancel()

    def _overrun(self, status: int, deaths: int) -> Overrun | None:
        if status == -signal.SIGPROF:
            return Overrun(f"more than {self._seconds:g} s of CPU time")
        if status == OUT_OF_MEMORY:
            return Overrun(f"more than {self._limits.point_bytes} bytes")
        return Overrun(f"its worker {_fate(status)}") if deaths >= 2 else None

    def _start_worker(self) -> "subprocess.Popen[bytes]":
        """A worker that dies before it has seen a file is our own trouble."""
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "rpvalidator.sync.validator.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=child_environment(),
                start_new_session=True,  # Ctrl-C is for the sync, which then ends its workers
            )
        except OSError as error:
            raise NotPublishedError(f"cannot start a worker process: {error.strerror}") from None
        with self._lock:
            self._processes.add(process)
            if self._closed:
                process.kill()
        if self._ask_in_time(process, self._greeting) is None:
            self._dismiss(process)
            raise NotPublishedError(
                f"a worker process {_fate(process.returncode)} as it started; "
                "is the machine short of memory?"
            )
        return process

    def _dismiss(self, process: "subprocess.Popen[bytes] | None") -> None:
        if process:
            with suppress(BrokenPipeError), process:
                process.kill()
            process.wait()
            with self._lock:
                self._processes.discard(process)


def _ask(process: "subprocess.Popen[bytes]", message: object) -> Any:
    """None if the worker has died."""
    assert process.stdin and process.stdout
    try:
        pickle.dump(message, process.stdin)
        process.stdin.flush()
        return pickle.load(process.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)
        process.kill()
        process.wait()
        return None


def _fate(status: int) -> str:
    return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"


def _hand_back(batch: Batch, answers: list[Any]) -> None:
    for (_, task), answer in zip(batch, answers, strict=False):
        if not task.cancelled:
            task.then(task, answer)
