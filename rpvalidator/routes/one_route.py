"""The origin state of one route, and its JSON in Routinator's format."""

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.routes.origin import RouteValidity, validate_origin
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published

# Scripts compare these sentences, so they are Routinator's to the letter.
_DESCRIPTIONS = {
    "valid": "At least one VRP Matches the Route Prefix",
    "not-found": "No VRP Covers the Route Prefix",
    "as": "At least one VRP Covers the Route Prefix, but no VRP ASN matches the route origin ASN",
    "length": "At least one VRP Covers the Route Prefix, but the Route Prefix length is greater "
    "than the maximum length allowed by VRP(s) matching this route origin ASN",
}
_COVERING_NAMED = 5


def announced_prefix(published: Published, text: str) -> Prefix:
    """A bare address is refused. As a route of its own it would mostly seem invalid."""
    prefix = Prefix.parse(text)
    if "/" in text:
        return prefix
    covering = served_payloads.vrps(published, prefix=prefix)
    nearest_first = sorted(covering, key=lambda vrp: -Prefix.parse(vrp.prefix).length)
    named = [f"{vrp.prefix} (AS{vrp.asn}, maxLength {vrp.max_length})" for vrp in nearest_first]
    if len(named) > _COVERING_NAMED:
        named[_COVERING_NAMED:] = [f"and {len(named) - _COVERING_NAMED:,} more"]
    raise InputError(
        f"{text.strip()} is an address, not a route; give the announced prefix with its length. "
        + (f"The address is covered by {', '.join(named)}" if named else "No VRP covers it")
    )


def route_validity(published: Published, prefix: Prefix, origin: int | None) -> RouteValidity:
    return validate_origin(prefix.length, origin, served_payloads.vrps(published, prefix=prefix))


def validated_route(published: Published, prefix: Prefix, asn: int) -> dict[str, object]:
    """The whole document. Only an invalid route has a `reason`."""
    validity = route_validity(published, prefix, asn)
    return {
        "validated_route": {
            "route": {"origin_asn": f"AS{asn}", "prefix": str(prefix)},
            "validity": {
                "state": validity.state,
                **({"reason": validity.reason} if validity.reason else {}),
                "description": _DESCRIPTIONS[validity.reason or validity.state],
                "VRPs": {
                    "matched": _records(validity.matched),
                    "unmatched_as": _records(validity.unmatched_as),
                    "unmatched_length": _records(validity.unmatched_length),
                },
            },
        }
    }


def _records(vrps: tuple[Vrp, ...]) -> list[dict[str, str]]:
    return [
        {"asn": f"AS{vrp.asn}", "prefix": vrp.prefix, "max_length": str(vrp.max_length)}
        for vrp in vrps
    ]
