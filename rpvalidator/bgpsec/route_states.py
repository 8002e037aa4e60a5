"""A record for each route of a verified message, with its path state and its origin state."""

from collections.abc import Iterator
from typing import Any

from rpvalidator.bgpsec import Session, Verdict
from rpvalidator.routes.route_states import OriginChecker

Route = dict[str, Any]


def routes_of(
    number: int, verdict: Verdict, session: Session, origins: OriginChecker | None
) -> Iterator[Route]:
    """A record for each prefix announced, or one for an UPDATE that has none."""
    usable = verdict.update if verdict.state != "malformed" and verdict.prefixes else None
    as_path = usable.as_path if usable else None
    origin = as_path.origin(session.public_as) if as_path else None
    hops = [hop._asdict() | {"ski": hop.ski.hex().upper()} for hop in verdict.hops]
    for prefix in verdict.prefixes or [None]:
        checked = origins.state_of(prefix, origin) if origins and usable and prefix else None
        yield {
            "message": number,
            "prefix": str(prefix) if prefix else None,
            "state": verdict.state,
            "reason": verdict.reason,
            "as_path": str(as_path) if as_path else None,
            "origin_asn": origin,
            "origin_state": checked[0] if checked else None,
            "hops": hops,
        }
