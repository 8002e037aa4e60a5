"""A world served on loopback, with rpvalidator pointed at it."""

import json
import os
import shutil
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.churn import Delta
from benchmarks.hosting import Failure, Host, hosted
from benchmarks.measure import RPVALIDATOR, Cost, measure
from benchmarks.shape import vrp
from benchmarks.world import World


@dataclass
class Stage:
    world: World
    root: Path
    hosts: dict[str, Host]
    published: list[Delta] = field(default_factory=list)

    @property
    def data_dir(self) -> Path:
        return self.root / "ours"

    @property
    def export(self) -> Path:
        return self.root / "ours.json"

    @property
    def tals(self) -> Path:
        return self.root / "tals"

    @property
    def ca_bundle(self) -> Path:
        return self.root / "ca.pem"

    @property
    def object_bytes(self) -> int:
        return self.world.object_bytes + sum(delta.growth for delta in self.published)

    def publish(self, deltas: Iterable[Delta]) -> None:
        for delta in deltas:
            self.hosts[delta.site].publish(delta)
            self.published.append(delta)

    def publish_on_schedule(self, deltas: Iterable[Delta]) -> None:
        """Returns at once, and counts the deltas' times from now."""
        started = time.monotonic()

        def work() -> None:
            for delta in deltas:
                time.sleep(max(0, started + delta.at - time.monotonic()))
                self.publish([delta])

        threading.Thread(target=work, daemon=True).start()

    def rewind(self) -> None:
        """Take back all churn, and empty our data directory."""
        self.published.clear()
        for host in self.hosts.values():
            if host.failure is None:
                host.rewind()
        shutil.rmtree(self.data_dir, ignore_errors=True)
        self.export.unlink(missing_ok=True)

    def fail_a_sixth(self) -> None:
        for site, failure in zip(self.world.shape.unreliable, cycle(Failure)):
            self.hosts[site.name].fail(failure)

    def command(self, name: str) -> list[str | Path]:
        """For `sync` or `serve`."""
        command: list[str | Path] = [*RPVALIDATOR, name, "--data-dir", self.data_dir]
        command += ["--tal", self.tals, "--ca-bundle", self.ca_bundle]
        return [*command, "--allow-dubious-hosts", "--no-rsync"]

    def sync_command(self, *, export: bool) -> list[str | Path]:
        return self.command("sync") + (["--export", f"json:{self.export}"] if export else [])

    def run_ours(self, *, export: bool = True) -> Cost:
        os.sync()  # so that this run does not pay for earlier writes
        cost = measure(self.sync_command(export=export))
        self.check_requests()
        return cost

    def check_requests(self) -> None:
        if faults := [each for host in self.hosts.values() for each in host.faults]:
            raise SystemExit(
                f"{len(faults)} requests, such as {faults[0]}, were for files that a client "
                "which follows the deltas never needs"
            )

    def check_vrps(self, whose: str, found: set[str]) -> None:
        expected = self.world.vrps()
        for delta in self.published:
            expected.difference_update(delta.lost)
            expected.update(delta.gained)
        check_same(whose, found, "the world", expected)


@contextmanager
def staged(world: World) -> Iterator[Stage]:
    # Being stopped must not leave a validator running, or gigabytes on the disk.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        TemporaryDirectory(prefix="rpvalidator-bench-") as name,
        hosted(world, Path(name) / "ca.pem") as hosts,
    ):
        stage = Stage(world, Path(name), hosts)
        stage.root.chmod(0o755)  # rpki-client reads it as a user of its own
        shutil.copytree(world.directory / "tals", stage.tals)
        yield stage


def exported_vrps(path: Path) -> dict[str, int]:
    """When each expires, from either validator's JSON."""
    roas = json.loads(path.read_bytes())["roas"]
    return {vrp(each["asn"], each["prefix"], each["maxLength"]): each["expires"] for each in roas}


def check_same(whose: str, found: set[str], others: str, expected: set[str]) -> None:
    if found != expected:
        raise SystemExit(
            f"The VRPs differ: {len(found - expected)} only in {whose}, {len(expected - found)} "
            f"only in {others}, such as {sorted(found ^ expected)[:3]}"
        )
