"""What our own processes need of the system: cores, an environment and thrift with memory."""

import os
import sys
import threading

_STACK_BYTES = 1 << 20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt(3)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def child_environment() -> dict[str, str]:
    """Ours, with whatever makes `python -P -m rpvalidator...` import this very code."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


def make_threads_cheap() -> None:
    """For a program that runs a hundred. Each would reserve 8 MB of stack, which counts against a
    cap on memory, and glibc would keep apart, and never return, what each has freed."""
    threading.stack_size(_STACK_BYTES)
    if sys.platform == "linux":
        from ctypes import CDLL

        if mallopt := getattr(CDLL(None), "mallopt", None):
            mallopt(_M_ARENA_MAX, 1)
            mallopt(_M_MMAP_THRESHOLD, 1 << 20)
            mallopt(_M_TRIM_THRESHOLD, 4 << 20)
