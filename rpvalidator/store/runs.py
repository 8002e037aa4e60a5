"""A published run. Every command reads the last one, so this module needs no SQLAlchemy."""

import json
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple, Self

from rpvalidator.model.text import counted
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.store.connection import Connection, decoding

LAST_COUNTS = "last-counts.json"
REPAIRED = "repaired"  # the last run's fingerprint, from a repair until the next publication


class AnchorReport(NamedTuple):
    name: str
    usable: bool
    points: int
    valid_objects: int = 0
    invalid_objects: int = 0
    ignored_objects: int = 0
    vrps: int = 0  # distinct, and without those that SLURM filters remove


class FetchReport(NamedTuple):
    uri: str
    transport: str
    state: str  # ok, failed, or held when no fetch was asked for
    objects: int
    serial: str | None
    fetched_at: int | None
    seconds: float
    error: str | None
    attempted_at: int | None = None
    failing_since: int | None = None
    next_try: int | None = None  # None if the next sync tries it


class Counts(NamedTuple):
    vrps: int = 0
    router_keys: int = 0
    aspas: int = 0
    errors: int = 0
    warnings: int = 0
    notices: int = 0

    @property
    def payloads(self) -> tuple[int, int, int]:
        return self.vrps, self.router_keys, self.aspas

    def of_payloads(self) -> str:
        return ", ".join(map(counted, self.payloads, ("VRP", "router key", "ASPA")))

    def of_findings(self) -> str:
        return ", ".join(map(counted, self[3:], ("error", "warning", "notice")))


@dataclass(frozen=True, slots=True)
class Run:
    """A published result. While no payload comes or goes, it may be renewed under the same id."""

    id: int
    started_at: int  # by the real clock
    published_at: int  # the validation time at which it was first published
    validated_at: int  # the validation time of its latest renewal
    fixed_time: bool  # the validation time was given with --at
    seconds: float
    version: str
    manifest_policy: str
    fingerprint: str  # of the validator and its settings; a change prevents reuse of results
    most_providers: int
    counts: Counts
    trust_anchors: tuple[AnchorReport, ...]
    vrps_gained: int = 0  # since the run before, if there was one
    vrps_lost: int = 0
    revision: int = 0  # rises with each renewal that may have moved an expiry
    transports: str = ""  # the transports whose copies were preferred, separated by spaces
    whole_until: int = NEVER  # after this, too much has lapsed for the result to be used

    def is_whole_at(self, now: int) -> bool:
        return now <= self.whole_until

    @property
    def why_not_whole(self) -> str:
        if not self.whole_until:
            return "the result was lost through damage to the database"
        when = format_time(self.whole_until)
        return f"the result stopped being whole at {when}, because too many VRPs have expired"


RUN_COLUMNS = [each.name for each in fields(Run)]
_LAST_RUN_SQL = f"SELECT {', '.join(RUN_COLUMNS)} FROM runs ORDER BY id DESC LIMIT 1"


class PastRun(NamedTuple):
    """What the history shows of a run."""

    id: int
    published_at: int
    seconds: float
    vrps_gained: int
    vrps_lost: int
    counts: Counts


class Sample(NamedTuple):
    at: int
    vrps: int


def last_run(connection: Connection) -> Run | None:
    found = connection.execute(_LAST_RUN_SQL).fetchall()
    return decode_run(*found[0]) if found else None


def decode_run(*values: Any) -> Run:
    row = dict(zip(RUN_COLUMNS, values, strict=True))
    with decoding("a run's record"):
        row["fixed_time"] = bool(row["fixed_time"])
        row["counts"] = Counts._make(json.loads(row["counts"]))
        row["trust_anchors"] = tuple(map(AnchorReport._make, json.loads(row["trust_anchors"])))
    return Run(**row)


class LastCounts(NamedTuple):
    """The size of the last result. It has a file of its own, so that it outlasts a lost result."""

    vrps: int
    by_anchor: dict[str, int]
    whole_until: int

    @classmethod
    def of(cls, run: Run) -> Self:
        by_anchor = {anchor.name: anchor.vrps for anchor in run.trust_anchors}
        return cls(run.counts.vrps, by_anchor, run.whole_until)


def read_last_counts(data_dir: Path) -> LastCounts | None:
    with suppress(OSError, ValueError, TypeError):
        return LastCounts(*json.loads((data_dir / LAST_COUNTS).read_bytes()))
    return None


def save_last_counts(data_dir: Path, counts: LastCounts) -> None:
    """The result is published already, and holds the same counts. So a failure is let pass."""
    with suppress(OSError):
        (data_dir / LAST_COUNTS).write_text(json.dumps(counts))
