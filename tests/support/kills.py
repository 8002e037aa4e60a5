"""Killing syncs at random moments. `python -m tests.support.kills 200` is the long soak."""

import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from rpvalidator import NoResultError
from tests.support.lab import PROGRAM, Lab, read_result
from tests.support.outside import eventually
from tests.support.servers import https_server, rsync_daemon


def strays(lab):
    """Processes that a sync of this lab started, found by a mark in their environment."""
    found = []
    for process in psutil.process_iter(["environ", "status"]):
        marked = (process.info["environ"] or {}).get("SYNC_UNDER_TEST") == str(lab.root)
        if marked and process.info["status"] != psutil.STATUS_ZOMBIE:
            found.append(process)
    return found


def start_sync(lab, *arguments):
    """A shell makes a background job ignore SIGINT, and the sync must not inherit that."""
    command = ["env", "--default-signal=INT", f"SYNC_UNDER_TEST={lab.root}", *PROGRAM]
    command += ["sync", *lab.arguments(), *arguments]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def make_busy(lab):
    """A point large enough to need worker processes. Ignored files are cheap to issue."""
    filler = lab.ca("filler")
    filler.products.update({f"{number}.bin": bytes(1500) for number in range(1600)})
    return filler


def published(lab):
    try:
        return read_result(lab.data_dir).asns
    except NoResultError:
        return None


def leftovers(lab):
    expected = {"rpki.sqlite", "rpki.sqlite-wal", "rpki.sqlite-shm", "rsync", "vrps.csv"}
    expected |= {"last-counts.json"}
    return {path.name for path in lab.data_dir.iterdir()} - expected


def soak(lab, kills, seed=0):
    """Each round changes three points, over RRDP and rsync. A result must have all or none."""
    chance, outcomes = random.Random(seed), Counter()
    by_rsync = lab.new_repository("other")
    by_rsync.rrdp = None
    cas = [lab.ca("first"), make_busy(lab), lab.ca("last", repository=by_rsync)]
    export = "--export", f"csv:{lab.data_dir / 'vrps.csv'}"
    duration, old = 2.0, None
    while sum(outcomes.values()) < kills:
        new = {chance.randrange(1, 2**32) for _ in cas}
        for ca, asn in zip(cas, new, strict=True):
            ca.roa(asn, "10.0.0.0/8", file="only.roa")
        if chance.random() < 0.2:
            lab.repository.new_session()
        if chance.random() < 0.1 and old:
            shutil.rmtree(lab.data_dir)
            old = None
        lab.publish()

        with start_sync(lab, *export) as victim:
            time.sleep(duration * chance.uniform(0.15, 1.1))
            victim.kill()
        eventually(lambda: not strays(lab))
        after = published(lab)
        assert after in (old, new)
        if victim.returncode == -signal.SIGKILL:
            outcomes["new" if after == new else "old"] += 1

        started = time.monotonic()
        with start_sync(lab, *export) as successor:
            errors = successor.stderr.read()
        assert (successor.returncode, published(lab), leftovers(lab)) == (0, new, set()), errors
        assert "damaged" not in errors
        if after != new:
            duration = time.monotonic() - started
        old = new
    return outcomes


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        root = Path(name)
        with https_server(root / "served") as server, rsync_daemon(root / "rsyncd") as daemon:
            lab = Lab(root, server, daemon)
            outcomes = soak(lab, int(sys.argv[1]))
    print(f"{outcomes['old']} kills left the old result and {outcomes['new']} the new one")
