"""What the validator hands to the publisher for each point that it judged."""

from typing import NamedTuple

from rpvalidator.model.findings import Finding


class PointRows(NamedTuple):
    """One judged point, in the column order of the statements in `publisher`."""

    point_id: int
    memory: str | None = None  # None leaves it as it is
    proofs: bytes | None = None
    statuses: tuple[tuple[int, str, int, str], ...] = ()
    vrps: tuple[tuple[int, bytes, str, int, int, int, int], ...] = ()
    router_keys: tuple[tuple[int, int, bytes, bytes, int, int], ...] = ()
    providers: tuple[tuple[int, int, int, int, int], ...] = ()
    findings: tuple[Finding, ...] = ()
