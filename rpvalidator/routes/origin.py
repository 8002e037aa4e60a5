"""Route origin validation (RFC 6811 2)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from rpvalidator.model.payloads import Vrp

State = Literal["valid", "invalid", "not-found"]


@dataclass(frozen=True, slots=True)
class RouteValidity:
    """The VRPs that cover a route, sorted by why they do or do not match it."""

    matched: tuple[Vrp, ...]
    unmatched_as: tuple[Vrp, ...]
    unmatched_length: tuple[Vrp, ...]

    @property
    def state(self) -> State:
        if self.matched:
            return "valid"
        return "invalid" if self.unmatched_as or self.unmatched_length else "not-found"

    @property
    def reason(self) -> Literal["as", "length"] | None:
        """Why the route is invalid: no VRP has its origin, or the route exceeds maxLength."""
        if self.state != "invalid":
            return None
        return "length" if self.unmatched_length else "as"


def validate_origin(length: int, origin: int | None, covering: Iterable[Vrp]) -> RouteValidity:
    """`origin` is None for a path that ends in an AS_SET. No VRP matches None or AS0."""
    matched, unmatched_as, unmatched_length = [], [], []
    for vrp in covering:
        if vrp.asn != origin or vrp.asn == 0:
            unmatched_as.append(vrp)
        elif length > vrp.max_length:
            unmatched_length.append(vrp)
        else:
            matched.append(vrp)
    return RouteValidity(tuple(matched), tuple(unmatched_as), tuple(unmatched_length))
