"""The CPU quota of this process's control groups, as a container or `CPUQuota=` sets it."""

import os
import re
from collections.abc import Iterator
from math import inf
from pathlib import Path, PurePosixPath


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
