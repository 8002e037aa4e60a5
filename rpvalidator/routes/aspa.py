"""AS_PATH verification (draft-ietf-sidrops-aspa-verification, "AS_PATH Verification")."""

import re
from collections.abc import Iterable
from enum import StrEnum
from itertools import groupby, pairwise
from typing import Literal, NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Aspa
from rpvalidator.model.resources import parse_asn

AsPath = tuple[int | frozenset[int], ...]
"""The neighbour first and the origin last. A set is an AS_SET."""

Providers = dict[int, frozenset[int]]
"""The U-SPAS of each customer that has an ASPA."""


class Role(StrEnum):
    """What the neighbour that sent the route is to us (RFC 9234)."""

    CUSTOMER = "customer"
    PEER = "peer"
    PROVIDER = "provider"
    ROUTE_SERVER = "route-server"
    ROUTE_SERVER_CLIENT = "rs-client"


class Hop(NamedTuple):
    """Two adjacent ASes, of which `provider` is not attested as a provider of `customer`."""

    customer: int
    provider: int


class PathValidity(NamedTuple):
    """`hops` are where the ramps end too early: the up-ramp first, then the down-ramp."""

    state: Literal["valid", "invalid", "unknown"]
    reason: Literal["empty", "neighbor", "as-set", "not-provider", "no-attestation"] | None = None
    hops: tuple[Hop, ...] = ()

    @property
    def description(self) -> str:
        match self.reason:
            case None:
                return "the ASPAs rule out a leak on this path"
            case "empty":
                return "the path is empty"
            case "neighbor":
                return "the path does not begin with the AS of the neighbour"
            case "as-set":
                return "the path has an AS_SET"
            case "not-provider":
                sentence = "the ASPA of AS{} does not list AS{} as a provider"
            case "no-attestation":
                sentence = "no ASPA of AS{} says that AS{} is its provider"
        return ", and ".join(sentence.format(*hop) for hop in self.hops)


def providers_by_customer(aspas: Iterable[Aspa]) -> Providers:
    """AS0 in an ASPA means that there is no provider, so AS0 is left out."""
    return {aspa.customer: frozenset(aspa.providers) - {0} for aspa in aspas}


def verify_path(
    path: AsPath, sender: Role, providers: Providers, neighbor: int | None = None
) -> PathValidity:
    """The six steps that the upstream and downstream algorithms share."""
    if not path:
        return PathValidity("invalid", "empty")
    # A transparent route server does not add its AS.
    if sender is not Role.ROUTE_SERVER and neighbor not in (None, path[0]):
        return PathValidity("invalid", "neighbor")
    sequence = [asn for asn in path if isinstance(asn, int)]
    if len(sequence) < len(path):
        return PathValidity("invalid", "as-set")

    compressed = [asn for asn, _ in groupby(sequence)]
    # Only a route from a provider may have a down-ramp, which is read from the neighbour.
    directions = [compressed[::-1], compressed] if sender is Role.PROVIDER else [compressed[::-1]]
    if hops := _ramp_ends(directions, providers, maximum=True):
        return PathValidity("invalid", "not-provider", hops)
    if hops := _ramp_ends(directions, providers, maximum=False):
        return PathValidity("unknown", "no-attestation", hops)
    return PathValidity("valid")


def _ramp_ends(
    directions: list[list[int]], providers: Providers, *, maximum: bool
) -> tuple[Hop, ...]:
    """The hops that end the ramps, if the ramps together are shorter than the path.

    With `maximum`, an AS without an ASPA continues a ramp. These are the draft's maximum ramps.
    """
    ends, total = [], 0
    for direction in directions:
        for length, (customer, provider) in enumerate(pairwise(direction), 1):
            attested = providers.get(customer)
            if not (maximum if attested is None else provider in attested):
                ends.append(Hop(customer, provider))
                total += length
                break
        else:
            return ()
    return tuple(ends) if total < len(directions[0]) else ()


def parse_path(text: str) -> AsPath:
    """Read a path as routers print it: `64496 64497 {64498,64499}`."""
    path: list[int | frozenset[int]] = []
    for position, part in enumerate(re.split(r"\{([^{}]*)\}", text)):
        if "{" in part or "}" in part:
            raise InputError(f"{text!r} has an unmatched brace; write an AS_SET like {{1,2}}")
        asns = map(parse_asn, re.findall(r"(?:as )?[^\s,]+", part, re.IGNORECASE))
        path += [frozenset(asns)] if position % 2 else asns
    return tuple(path)


def format_path(path: AsPath) -> str:
    return " ".join(
        str(each) if isinstance(each, int) else "{" + ",".join(map(str, sorted(each))) + "}"
        for each in path
    )
