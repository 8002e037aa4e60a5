"""A record for each route in a stream of messages, with its path state and its origin state."""

from collections.abc import Iterable
from typing import Any

from rpvalidator.bgpsec import KeySet, Session, Verdict, verify_many
from rpvalidator.bgpsec.input_files import Numbered, may_be_update
from rpvalidator.model.resources import Prefix
from rpvalidator.routes.route_states import OriginChecker

Route = dict[str, Any]


def verify_routes(session: Session, keys: KeySet, batch: list[Numbered]) -> list[Route]:
    updates = {number: message for number, message in batch if may_be_update(message)}
    verdicts = zip(updates, verify_many(updates.values(), session, keys), strict=True)
    return [route for number, verdict in verdicts for route in _routes_of(number, verdict, session)]


def _routes_of(number: int, verdict: Verdict, session: Session) -> list[Route]:
    """A record for each prefix announced, or one for an UPDATE that has none."""
    usable = verdict.update if verdict.state != "malformed" and verdict.prefixes else None
    as_path = usable.as_path if usable else None
    hops = [hop._asdict() | {"ski": hop.ski.hex().upper()} for hop in verdict.hops]
    prefixes: Iterable[Prefix | None] = verdict.prefixes or [None]
    return [
        {
            "message": number,
            "prefix": prefix,
            "state": verdict.state,
            "reason": verdict.reason,
            "as_path": str(as_path) if as_path else None,
            "origin_asn": as_path.origin(session.public_as) if as_path else None,
            "origin_state": None,
            "hops": hops,
        }
        for prefix in prefixes
    ]


def with_origin_state(route: Route, origins: OriginChecker | None) -> Route:
    """Runs in the main thread, which holds the result's connection."""
    if prefix := route["prefix"]:
        route["prefix"] = str(prefix)
        if origins and route["state"] != "malformed":
            route["origin_state"], _ = origins.state_of(prefix, route["origin_asn"])
    return route
