"""Running a program, and measuring its whole process tree."""

import os
import platform
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import count, takewhile
from pathlib import Path
from statistics import median
from tempfile import TemporaryFile
from typing import NamedTuple

import psutil

RPVALIDATOR = [sys.executable, "-m", "rpvalidator"]


class Cost(NamedTuple):
    wall: float
    cpu: float
    megabytes: float  # the peak of the processes' resident memory, added together

    def __str__(self) -> str:
        return f"{self.wall:.2f} s, {self.cpu:.1f} s CPU, {self.megabytes:.0f} MB"


def median_cost(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(median, zip(*costs, strict=True)))


def tree_of(pid: int) -> list[psutil.Process]:
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        return [root, *root.children(recursive=True)]
    return []


def megabytes(processes: Iterable[psutil.Process]) -> float:
    """Pages that processes share count once for each, so this errs high."""
    total = 0
    for process in processes:
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total / 1e6


def tree_megabytes(pid: int) -> float:
    return megabytes(tree_of(pid))


def measure(
    command: Sequence[str | Path], environment: Mapping[str, str] | None = None, limit: float = 3600
) -> Cost:
    """Ends the benchmark if the program fails or outlasts `limit` seconds."""
    peak, ended = 0.0, threading.Event()
    with TemporaryFile() as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            command,
            env=loopback_environment() | dict(environment or {}),
            stdout=subprocess.DEVNULL,
            stderr=errors,
            process_group=0,  # a new session would escape `nice` where Linux groups by session
        )

        def watch() -> None:
            nonlocal peak
            for tick in takewhile(lambda _: not ended.wait(0.1), count()):
                if tick % 5 == 0:  # listing every process costs a run that uses all the cores
                    tree = tree_of(process.pid)
                peak = max(peak, megabytes(tree))
                if time.perf_counter() - started > limit:
                    os.killpg(process.pid, signal.SIGKILL)

        threading.Thread(target=watch, daemon=True).start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        except KeyboardInterrupt:
            os.killpg(process.pid, signal.SIGKILL)
            raise
        finally:
            ended.set()
        wall = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            errors.seek(0)
            tail = errors.read()[-2000:].decode(errors="replace")
            raise SystemExit(f"{command[0]} ended with {process.returncode}:\n{tail}")
    return Cost(wall, usage.ru_utime + usage.ru_stime, peak)


def loopback_environment() -> dict[str, str]:
    """Ours, less any proxy and any setting that would change what is measured."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy")
        and not name.startswith(("RPVALIDATOR_", "PYTHONDONTWRITEBYTECODE", "PYTHONUNBUFFERED"))
    }


def disk_bytes(directory: Path) -> int:
    total = 0
    for path in directory.rglob("*"):
        with suppress(FileNotFoundError):  # a program may be at work there
            total += path.lstat().st_blocks * 512
    return total


def machine() -> str:
    model = platform.machine()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        model = next(line.partition(":")[2].strip() for line in lines if "model name" in line)
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{os.cpu_count()} cores of {model}, {memory:.0f} GiB, Python {platform.python_version()}"
    )


def report(what: str, figure: float, target: float, unit: str = "") -> None:
    verdict = "met" if figure <= target else "MISSED"
    shown = f"{figure:.3g}" if figure < 100 else f"{figure:.0f}"
    print(f"{what}: {shown}{unit} (target: at most {target:g}{unit}, {verdict})", flush=True)
