"""Hands jobs to worker processes in batches. Each CA shares its time among its children.

When a worker dies, each job of its batch is tried again alone. A job that then goes beyond its
budget, or crashes its worker twice, is answered with an `Overrun`. A kill from outside is never
blamed on a job. If the kills go on, the jobs are answered with `Killed`.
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
from rpvalidator.sync.workers.jobs import OUT_OF_MEMORY, Job, Killed, Overrun

_FILES_IN_A_BATCH = 600
_SECONDS_FOR_A_FILE = 0.0003
_SECONDS_FOR_A_BATCH = 3
_IDLE_AFTER = 5  # seconds. An idle worker is dismissed, which gives its memory back
_SHARE_OF_A_RUN = 4  # no point gets more than this part of the run's time
_FROZEN_AFTER = 10  # times a point's budget, in real time. Even a busy machine answers sooner
_MOST_KILLS = 5  # of one job's workers. With more in a row, every waiting job is given up
_PAUSE_AFTER_A_KILL = 0.5  # seconds
_OWN_SIGNALS = {  # what a process brings on itself
    signal.SIGPROF,
    signal.SIGSEGV,
    signal.SIGBUS,
    signal.SIGABRT,
    signal.SIGILL,
    signal.SIGFPE,
    signal.SIGTRAP,
}


@dataclass(slots=True, eq=False)
class Task:
    job: Job
    weight: int  # in files
    then: Callable[["Task", Any], None]
    owner: Any  # for `then`
    cancelled: bool = False
    crashes: int = 0  # of workers that had it. One counts twice if it had no other job
    kills: int = 0

    @property
    def goes_alone(self) -> bool:
        return self.crashes + self.kills > 0 or self.weight >= _FILES_IN_A_BATCH


Batch = list[tuple[Lineage, Task]]
Answers = list[tuple[Task, Any]]


class WorkerPool:
    """Workers are programs of their own and not forks, since the sync has threads by then."""

    def __init__(self, events: Events, database: Database, policy: Policy, most: int) -> None:
        self._events = events
        self._greeting = (database.path, policy)
        self._limits = limits = policy.limits
        self._seconds = min(limits.point_seconds, limits.run_seconds / _SHARE_OF_A_RUN)
        self._most = most
        self._submitted: Batch = []
        self._threads: list[threading.Thread] = []
        # The lock guards what follows it.
        self._lock = threading.Condition()
        self._queue = FairQueue[Task]()
        self._files_queued = self._busy = self._kills_in_a_row = 0
        self._processes: set[subprocess.Popen[bytes]] = set()
        self._closed = False

    def submit(self, lineage: Lineage, task: Task) -> None:
        self._submitted.append((lineage, task))

    def flush(self) -> None:
        batch, self._submitted = [each for each in self._submitted if not each[1].cancelled], []
        if not batch:
            return
        with self._lock:
            if not (self._queue or self._busy):
                self._queue = FairQueue()  # with no rival left, charges are forgotten
            self._enqueue(batch)
            needed = min(self._most, self._busy + 1 + self._files_queued // _FILES_IN_A_BATCH)
        while len(self._threads) < needed:
            self._threads.append(threading.Thread(target=self._feed, daemon=True))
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

    def _feed(self) -> None:
        process = None

        def judge(batch: Batch) -> Answers:
            nonlocal process
            if process is None or process.poll() is not None:
                self._dismiss(process)
                process = self._start_worker()
            return self._judge(process, batch)

        while not self._closed:
            if batch := self._next_batch(_IDLE_AFTER if process else None):
                self._events.deliver(partial(judge, batch), _hand_back)
            else:
                self._dismiss(process)
                process = None
            with self._lock:
                self._busy -= 1
        self._dismiss(process)

    def _next_batch(self, patience: float | None) -> Batch:
        batch: Batch = []
        files = 0
        with self._lock:
            self._lock.wait_for(lambda: self._queue or self._closed, patience)
            while files < _FILES_IN_A_BATCH and self._queue:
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

    def _judge(self, process: "subprocess.Popen[bytes]", batch: Batch) -> Answers:
        """A job that gets no answer will be tried again."""
        tasks, started, is_alone = [task for _, task in batch], time.monotonic(), len(batch) == 1
        seconds = self._seconds if is_alone else min(self._seconds / 2, _SECONDS_FOR_A_BATCH)
        answers = self._ask_in_time(process, (seconds, [task.job for task in tasks]))
        if isinstance(answers, Error):
            raise answers
        with self._lock:
            if is_alone:
                self._queue.charge(batch[0][0], time.monotonic() - started)
            if answers is not None:
                self._kills_in_a_row = 0
                return list(zip(tasks, answers, strict=True))
            if _is_from_outside(process.returncode):
                return self._after_a_kill(batch, Killed(_fate(process.returncode)))
            if is_alone and (overrun := self._overrun(process.returncode, tasks[0].crashes)):
                return [(tasks[0], overrun)]
            for task in tasks:
                task.crashes += 1 + is_alone
            self._enqueue(batch)
            return []

    def _after_a_kill(self, batch: Batch, killed: Killed) -> Answers:
        self._kills_in_a_row += 1
        if self._kills_in_a_row > _MOST_KILLS:  # trying each job in turn could take hours
            while self._queue:
                batch.append(self._queue.pop())
            self._files_queued = 0
            return [(task, killed) for _, task in batch]
        self._lock.wait_for(lambda: self._closed, _PAUSE_AFTER_A_KILL)
        for _, task in batch:
            task.kills += 1
        self._enqueue([each for each in batch if each[1].kills < _MOST_KILLS])
        return [(task, killed) for _, task in batch if task.kills >= _MOST_KILLS]

    def _ask_in_time(self, process: "subprocess.Popen[bytes]", message: object) -> Any:
        """A frozen worker uses no CPU time, so its budget would never end it."""
        seconds = min(_FROZEN_AFTER * self._seconds, threading.TIMEOUT_MAX)
        watchdog = threading.Timer(seconds, process.kill)
        watchdog.start()
        try:
            return _ask(process, message)
        finally:
            watchdog.cancel()

    def _overrun(self, status: int, crashes: int) -> Overrun | None:
        if status == -signal.SIGPROF:
            return Overrun(f"more than {self._seconds:g} s of CPU time")
        if status == OUT_OF_MEMORY:
            return Overrun(f"more than {self._limits.point_bytes} bytes")
        return Overrun(f"its worker {_fate(status)}") if crashes >= 2 else None

    def _start_worker(self) -> "subprocess.Popen[bytes]":
        """A worker that fails before it has seen a file is our own trouble."""
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "rpvalidator.sync.workers.worker"],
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
        is_ready = self._ask_in_time(process, self._greeting)
        if not (is_ready or _is_from_outside(process.returncode)):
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


def _is_from_outside(status: int) -> bool:
    return status < 0 and -status not in _OWN_SIGNALS


def _fate(status: int) -> str:
    return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"


def _hand_back(answers: Answers) -> None:
    for task, answer in answers:
        if not task.cancelled:
            task.then(task, answer)
