"""Running a program that stays, and accounting for every process that it starts. Linux only."""

import ctypes
import os
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.measure import loopback_environment, megabytes

_PR_SET_CHILD_SUBREAPER = 36
_BETWEEN_SAMPLES = 0.5  # each lists every process on the machine
_TIME_TO_STOP = 20


class Usage(NamedTuple):
    command: str
    cpu: float
    cpu_of_ended_children: float
    megabytes: float


class Resident:
    """Every descendant of this process counts as the program's, so run nothing else meanwhile."""

    def __init__(self, process: subprocess.Popen[bytes], log: Path) -> None:
        self._process, self._log = process, log
        self._samples: list[tuple[float, float]] = []
        self.ended = threading.Event()
        threading.Thread(target=self._sample, daemon=True).start()

    def check_running(self) -> None:
        if (status := self._process.poll()) is not None:
            tail = self._log.read_text(errors="replace")[-2000:]
            raise SystemExit(f"The program ended with {status}:\n{tail}")

    def usage(self) -> dict[int, Usage]:
        """By process id."""
        found = {}
        for process in _descendants():
            with suppress(psutil.Error):
                times = process.cpu_times()
                found[process.pid] = Usage(
                    _command_of(process),
                    times.user + times.system,
                    times.children_user + times.children_system,
                    megabytes([process]),
                )
        return found

    def megabytes_between(self, start: float, end: float) -> list[float]:
        """Samples of the sum over its processes. The times are `time.monotonic`'s."""
        return [size for at, size in self._samples if start <= at <= end]

    def _sample(self) -> None:
        while not self.ended.wait(_BETWEEN_SAMPLES):
            self._samples.append((time.monotonic(), megabytes(_descendants())))


def total_cpu(usage: dict[int, Usage]) -> float:
    return sum(each.cpu + each.cpu_of_ended_children for each in usage.values())


@contextmanager
def resident(command: Sequence[str | Path], log: Path) -> Iterator[Resident]:
    # An orphan would take its CPU time to init. As our zombie, it can still be read.
    if ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        raise SystemExit("This system cannot account for orphaned processes")
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, env=loopback_environment(), stdout=output, stderr=subprocess.STDOUT
        )
    program = Resident(process, log)
    try:
        yield program
    finally:
        program.ended.set()
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_TIME_TO_STOP)
        for left in _descendants():
            with suppress(psutil.Error):
                left.kill()


def _descendants() -> list[psutil.Process]:
    return psutil.Process().children(recursive=True)


def _command_of(process: psutil.Process) -> str:
    with suppress(psutil.ZombieProcess):
        return " ".join(map(os.path.basename, process.cmdline()))
    return "(ended)"
