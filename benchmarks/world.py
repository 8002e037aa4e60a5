"""An RPKI of the real one's shape, issued once and then read from a cache.

`python -m benchmarks.world SCALE` issues one ahead of need.
"""

import fcntl
import json
import pickle
import shutil
import sqlite3
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from time import time
from typing import NamedTuple

from benchmarks.issuing import LIFE, issue
from benchmarks.keypool import generate_primes
from benchmarks.shape import Shape, Site, shape_at
from rpvalidator.lab.authority import Authority
from rpvalidator.sync.processes import usable_cores

CACHE = (Path(__file__).parent.parent / ".bench").resolve()

_FORMAT = 4  # raise it when a change to the shape or the churn makes cached worlds wrong
_PRIMES = 1_500


class Snapshot(NamedTuple):
    sha256: str
    objects: int
    object_bytes: int


@dataclass(frozen=True, slots=True)
class World:
    """As first issued. It never changes: churn is a series of deltas beside it."""

    scale: float
    shape: Shape
    directory: Path
    signed_at: int
    snapshots: dict[str, Snapshot]  # by the site's name

    @property
    def object_bytes(self) -> int:
        return sum(each.object_bytes for each in self.snapshots.values())

    def snapshot_path(self, site: Site) -> Path:
        return self.directory / f"{site.name}.xml"

    def vrps(self) -> set[str]:
        """Those that the shape calls for, whatever any validator says."""
        listed = self.directory / "vrps"
        make_once(listed, lambda draft: (draft / "all").write_text("\n".join(self.shape.vrps())))
        return set((listed / "all").read_text().splitlines())

    def authority(self, name: str) -> Authority:
        """A fresh copy of a CA, whose repository holds only its own files."""
        with closing(sqlite3.connect(self.directory / "authorities.sqlite")) as database:
            query = "SELECT pickled FROM authority WHERE name = ?"
            authority: Authority = pickle.loads(database.execute(query, (name,)).fetchone()[0])
        return authority

    def __str__(self) -> str:
        sizes = sorted(each.objects for each in self.snapshots.values())
        holders = self.shape.holders
        largest = max(self.snapshot_path(site).stat().st_size for site in self.shape.sites)
        return (
            f"{sum(sizes):,} objects, {self.object_bytes / 1e6:.0f} MB: {len(holders):,} holders, "
            f"{sum(each.roas for each in holders):,} ROAs, "
            f"{sum(bool(each.providers) for each in holders):,} ASPAs; {len(sizes)} repositories, "
            f"five with {sum(sizes[-5:]) / sum(sizes):.0%}; largest snapshot {largest / 1e6:.0f} MB"
        )


def load_world(scale: float) -> World:
    shape, directory = shape_at(scale), CACHE / f"world{_FORMAT}-{scale:g}"
    index = directory / "index.json"
    if index.exists() and time() - index.stat().st_mtime > LIFE / 2:
        shutil.rmtree(directory)
    make_once(directory, lambda draft: issue(shape, primes(), draft))
    facts = json.loads(index.read_text())
    snapshots = {name: Snapshot(**each) for name, each in facts["sites"].items()}
    return World(scale, shape, directory, facts["signed_at"], snapshots)


def primes() -> list[int]:
    def generate(draft: Path) -> None:
        with ProcessPoolExecutor(usable_cores()) as pool:
            batches = list(pool.map(generate_primes, [50] * (_PRIMES // 50)))
        (draft / "primes.json").write_text(json.dumps([each for some in batches for each in some]))

    make_once(CACHE / "primes", generate)
    return list(json.loads((CACHE / "primes/primes.json").read_text()))


def make_once(directory: Path, fill: Callable[[Path], object]) -> None:
    """The directory appears whole. If another process is making it, this waits for that one."""
    if directory.exists():
        return
    print(f"Making {directory}; this is done once", file=sys.stderr)
    directory.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{directory}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not directory.exists():
            draft = Path(f"{directory}.part")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            fill(draft)
            draft.rename(directory)


if __name__ == "__main__":
    print(load_world(float(sys.argv[1])))
