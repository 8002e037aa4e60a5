"""The number of workers follows the affinity mask and the control groups' CPU quota."""

import os
from math import inf

import pytest

from rpvalidator.sync import processes
from rpvalidator.sync.processes import cpu_quota

V1, V2 = "cgroup cgroup rw,cpu,cpuacct", "cgroup2 cgroup2 rw,nsdelegate"


@pytest.fixture
def quota(tmp_path):
    """Lays out /proc/self and one mounted hierarchy. Quotas are by group, in microseconds."""

    def read(kind, membership, quotas, root="/"):
        mount_point = tmp_path / "control groups"
        for group, microseconds in quotas.items():
            (directory := mount_point / group).mkdir(parents=True, exist_ok=True)
            if kind == V2:
                (directory / "cpu.max").write_text(f"{microseconds} 100000\n")
            else:
                (directory / "cpu.cfs_quota_us").write_text(f"{microseconds}\n")
                (directory / "cpu.cfs_period_us").write_text("100000\n")
        escaped = str(mount_point).replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(membership + "\n")
        (tmp_path / "mountinfo").write_text(
            "22 1 8:1 / / rw - ext4  rw\n"
            f"33 22 0:30 {root} {escaped} rw,relatime shared:9 master:2 - {kind}\n"
        )
        return cpu_quota(tmp_path)

    return read


@pytest.mark.parametrize(
    ("kind", "membership", "quotas", "cores"),
    [
        (V2, "0::/", {".": 150_000}, 1.5),
        (V2, "0::/a/b", {"a": "max", "a/b": "max"}, inf),
        (V2, "0::/a/b", {"a": 200_000, "a/b": 400_000}, 2),
        (V2, "0::/a/b", {"a": 400_000, "a/b": 50_000}, 0.5),
        (V2, "0::/a/b", {"a": 300_000, "a/other": 100_000}, 3),
        (V2, "0::/a:b", {"a:b": 100_000}, 1),
        (V2, "0::/../outside", {".": 100_000}, inf),
        (V2, "0::/", {".": "nonsense"}, inf),
        (V1, "3:cpuset:/c\n2:cpu,cpuacct:/a/b\n0::/c", {"a": 200_000, "a/b": -1, "c": 1000}, 2),
        (V1, "2:cpu,cpuacct:/", {".": -1}, inf),
        ("cgroup cgroup rw,cpuset", "2:cpu:/", {".": 100_000}, inf),
    ],
)
def test_the_lowest_quota_on_the_way_up_applies(quota, kind, membership, quotas, cores):
    assert quota(kind, membership, quotas) == cores


def test_a_container_that_sees_only_its_own_group(quota):
    quotas = {".": 300_000, "inner": 200_000}
    assert quota(V1, "2:cpu,cpuacct:/docker/1/inner", quotas, root="/docker/1") == 2
    assert quota(V1, "2:cpu,cpuacct:/docker/2", quotas, root="/docker/1") == inf


def test_a_system_without_control_groups(tmp_path):
    assert cpu_quota(tmp_path) == inf


@pytest.mark.parametrize(
    ("mask", "limit", "cores"), [(64, 2.5, 3), (64, 0.1, 1), (2, 8, 2), (4, inf, 4)]
)
def test_the_mask_and_the_quota_both_limit_the_cores(monkeypatch, mask, limit, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(mask)), raising=False)
    monkeypatch.setattr(processes, "cpu_quota", lambda: limit)
    assert processes.usable_cores() == cores
