"""What a run hands to the store, and what it says of itself."""

from dataclasses import dataclass
from typing import NamedTuple

from rpvalidator.model.findings import Finding
from rpvalidator.model.text import counted


class PointRows(NamedTuple):
    """One judged point, in the column order of the statements in `publishing`."""

    point_id: int
    memory: str | None = None  # None leaves it as it is
    proofs: bytes | None = None
    verdicts: tuple[tuple[int, str, int, str], ...] = ()
    vrps: tuple[tuple[int, bytes, str, int, int, int, int], ...] = ()
    router_keys: tuple[tuple[int, int, bytes, bytes, int, int], ...] = ()
    providers: tuple[tuple[int, int, int, int, int], ...] = ()
    findings: tuple[Finding, ...] = ()


class AnchorReport(NamedTuple):
    name: str
    usable: bool
    points: int
    valid_objects: int
    invalid_objects: int
    ignored_objects: int
    vrps: int  # before duplicates are merged


class FetchReport(NamedTuple):
    uri: str
    transport: str
    state: str  # ok, failed, or held when no fetch was asked for
    objects: int
    serial: str | None
    fetched_at: int | None
    seconds: float
    error: str | None


class Counts(NamedTuple):
    vrps: int = 0
    router_keys: int = 0
    aspas: int = 0
    errors: int = 0
    warnings: int = 0
    notices: int = 0

    def of_payloads(self) -> str:
        return ", ".join(map(counted, self[:3], ("VRP", "router key", "ASPA")))

    def of_findings(self) -> str:
        return ", ".join(map(counted, self[3:], ("error", "warning", "notice")))


@dataclass(frozen=True, slots=True)
class Run:
    """A published result. While no payload comes or goes, it may be renewed under the same id."""

    id: int
    started_at: int  # by the real clock
    published_at: int  # the validation time at which it first stood
    validated_at: int  # and the latest
    fixed_time: bool  # the validation time was given with --at
    seconds: float
    version: str
    manifest_policy: str
    fingerprint: str  # of the validator and its settings; results are reused only while it holds
    most_providers: int
    counts: Counts
    trust_anchors: tuple[AnchorReport, ...]
    vrps_gained: int = 0  # since the run before, if there was one
    vrps_lost: int = 0
    revision: int = 0  # rises with each renewal that may have moved an expiry
    transports: str = ""  # those whose copies were preferred, separated by spaces
