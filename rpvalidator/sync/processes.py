"""The cores, environment and memory of our own processes."""

import gc
import os
import sys
import threading
from math import ceil

from rpvalidator.sync.cpu_quota import cpu_quota

_STACK_BYTES = 1 << 20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt(3)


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
