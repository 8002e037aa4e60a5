"""The cores, environment and memory of our own processes."""

import gc
import os
import re
import sys
import threading
from collections.abc import Iterator
from math import ceil, inf
from pathlib import Path, PurePosixPath

_STACK_BYTES = 1 << 20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt(3)


def cpu_quota(process: Path = Path("/proc/self")) -> float:
    """In cores. A group is also held to the quota of each group above it."""
    try:
        return min(map(_quota_of, _groups(process)), default=inf)
    except (OSError, ValueError):  # not Linux, or no /proc
        return inf


def _groups(process: Path) -> Iterator[Path]:
    """The directory of our group, and of each group above it that is visible."""
    paths: dict[str, PurePosixPath] = {}  # by controller; version 2 names none
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), PurePosixPath(path))

    for line in _lines(process / "mountinfo"):  # proc_pid_mountinfo(5)
        _, _, _, root, mount_point, *_, filesystem, _, options = line.split(" ")
        if filesystem == "cgroup2":
            ours = paths.get("")
        elif filesystem == "cgroup" and "cpu" in options.split(","):
            ours = paths.get("cpu")
        else:
            continue
        # A container is often shown only its own part of the hierarchy.
        if ours and ours.is_relative_to(root := _unescaped(root)) and ".." not in ours.parts:
            below = ours.relative_to(root)
            yield from (Path(_unescaped(mount_point), each) for each in (below, *below.parents))


def _quota_of(group: Path) -> float:
    """Version 2 has both numbers in one file. "max" or -1 means no quota."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((group / name).read_text() for name in names).split()
        except OSError:
            continue
        return inf if quota in ("max", "-1") else int(quota) / int(period)
    return inf


def _lines(path: Path) -> list[str]:
    return [os.fsdecode(line) for line in path.read_bytes().splitlines()]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def usable_cores() -> int:
    """Those in our affinity mask, or as many as it takes to use up our CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ceil(min(cores or 1, cpu_quota()))


def child_environment() -> dict[str, str]:
    """Ours, with whatever makes `python -P -m rpvalidator...` import this very code."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


def make_threads_cheap() -> None:
    """Each of a hundred threads would reserve 8 MB of stack, which counts against a cap on memory.

    This is not for a process that parses JSON from others, which can nest deeper than this stack.
    """
    threading.stack_size(_STACK_BYTES)
    share_one_heap()


def share_one_heap() -> None:
    """glibc would give each thread a heap of its own, and never return it."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, 1 << 20)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, 4 << 20)


def release_memory() -> None:
    """For a program that stays running. Python collects cycles too seldom under our threshold,
    and glibc keeps whatever was freed below the top of its heap."""
    gc.collect()
    _call_glibc("malloc_trim", 0)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        from ctypes import CDLL

        if function := getattr(CDLL(None), name, None):
            function(*arguments)
