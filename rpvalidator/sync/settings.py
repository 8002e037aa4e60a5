"""Everything that a run is told."""

import sys
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

import cryptography

from rpvalidator.model.errors import InputError
from rpvalidator.model.policy import Policy
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.store.runs import Run
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.processes import usable_cores

DEFAULT_HISTORY = 30 * DAY

_DECIDING_PACKAGES = ("model", "objects", "slurm", "validation", "store", "sync")
_MOST_DEFAULT_JOBS = 8  # beyond this the one writing process is what limits a run


def default_jobs() -> int:
    return min(usable_cores(), _MOST_DEFAULT_JOBS)


@dataclass(frozen=True, slots=True)
class Settings:
    data_dir: Path
    tals: tuple[Path, ...] = ()  # files or directories; none means the five RIRs
    policy: Policy = field(default_factory=Policy)
    offline: bool = False
    mirror: Path | None = None
    at: int | None = None
    revalidate: bool = False
    jobs: int = field(default_factory=default_jobs)
    rrdp: bool = True
    rsync: bool = True
    ca_bundle: Path | None = None
    allow_dubious_hosts: bool = False
    slurm: tuple[Path, ...] = ()
    max_drop: float | None = None  # per cent of the last result's VRPs
    accept_drop: bool = False
    history: int = DEFAULT_HISTORY  # seconds for which runs and their changes are kept
    rsync_fallback: int = HOUR  # how old an RRDP copy must be before a failure brings on rsync
    interval: int | None = None  # between a resident collector's polls; None for the usual ones

    def __post_init__(self) -> None:
        if self.offline and self.mirror:
            raise InputError("--offline and --mirror exclude each other; choose one")
        if not (self.rrdp or self.rsync or self.offline or self.mirror):
            raise InputError("--no-rrdp and --no-rsync leave no way to fetch; use --offline")
        if self.mirror and not self.mirror.is_dir():
            raise InputError(f"the mirror {self.mirror} is not a directory")
        if self.ca_bundle and not self.ca_bundle.exists():
            raise InputError(f"the CA bundle {self.ca_bundle} does not exist")
        if self.jobs < 1:
            raise InputError("--jobs must be at least 1")

    def transports_after(self, previous: Run | None) -> str:
        """Those in use. An offline run goes on with the last run's, to choose the same copies."""
        if self.offline:
            return previous.transports if previous else "rrdp rsync"
        return "mirror" if self.mirror else " ".join(["rrdp"] * self.rrdp + ["rsync"] * self.rsync)

    def time_at(self, clock: SystemClock) -> int:
        """The validation time."""
        return int(clock.now()) if self.at is None else self.at


def fingerprint(policy: Policy) -> str:
    """Stands for the validator and its settings.

    It covers the source itself and not a release number, so that no patch, however it arrived,
    can leave results of the code before it in use.
    """
    digest = sha256(repr((policy, sys.version, cryptography.__version__)).encode())
    package = Path(__file__).parent.parent
    for name in _DECIDING_PACKAGES:
        for source in sorted((package / name).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()
