"""A prefix filter for each origin AS (draft-ietf-sidr-arch-02 7.3), in each router's language.

Every filter ends by denying all other routes.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from rpvalidator.model.errors import Error
from rpvalidator.model.payloads import Vrp
from rpvalidator.model.resources import AS_TRANS, IPV4_WIDTH, IPV6_WIDTH, Prefix
from rpvalidator.routes.readers.columns import parse_prefix
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published


class Permit(NamedTuple):
    prefix: Prefix
    max_length: int


def as_two_bytes(asn: int) -> int:
    """The number by which a speaker without four-byte AS numbers knows this AS."""
    return asn if asn < 65536 else AS_TRANS


def permits(vrps: Iterable[Vrp]) -> list[Permit]:
    """Sorted entries, without AS0 (RFC 6811 2) and without any that another entry implies.

    So a more specific entry always has a greater maxLength than the entries that cover it. The list
    then means the same on Junos, which tries only the most specific entry, as on other routers.
    """
    wanted = (Permit(parse_prefix(vrp.prefix), vrp.max_length) for vrp in vrps if vrp.asn)
    kept: list[Permit] = []
    covering: list[Permit] = []
    for permit in sorted(wanted, key=lambda each: (each.prefix, -each.max_length)):
        while covering and not covering[-1].prefix.covers(permit.prefix):
            covering.pop()
        if not covering or covering[-1].max_length < permit.max_length:
            covering.append(permit)
            kept.append(permit)
    return kept


def permits_by_origin(
    published: Published, asns: Iterable[int], *, two_byte: bool
) -> dict[int, list[Permit]]:
    """With `two_byte`, AS23456 gets the prefixes of every four-byte AS.

    A filter denies what it does not list, and any AS may have VRPs under any trust anchor.
    So no filter is made while a trust anchor is unusable.
    """
    if unusable := [each.name for each in published.run.trust_anchors if not each.usable]:
        raise Error(
            f"no filter is written while a trust anchor is unusable ({', '.join(unusable)}), "
            "since it could deny good routes; `rpvalidator warnings` gives the cause"
        )
    found = {}
    for asn in sorted(set(map(as_two_bytes, asns) if two_byte else asns)):
        if two_byte and asn == AS_TRANS:
            vrps = served_payloads.vrps(published)
            found[asn] = permits(vrp for vrp in vrps if as_two_bytes(vrp.asn) == AS_TRANS)
        else:
            found[asn] = permits(served_payloads.vrps(published, asn))
    return found


def as_filters(by_origin: dict[int, list[Permit]], dialect: str) -> Iterator[str]:
    for asn, permitted in by_origin.items():
        yield from (line + "\n" for line in _WRITERS[dialect](asn, permitted))


def _by_family(permitted: list[Permit]) -> Iterator[tuple[int, int, list[Permit]]]:
    for version, width in ((4, IPV4_WIDTH), (6, IPV6_WIDTH)):
        yield version, width, [each for each in permitted if each.prefix.width == width]


def _prefix_lists(asn: int, permitted: list[Permit]) -> Iterator[str]:
    """Cisco IOS and FRR. The last entry is explicit because on IOS an empty list permits all."""
    for version, width, entries in _by_family(permitted):
        family, everything = ("ip", "0.0.0.0/0") if version == 4 else ("ipv6", "::/0")
        rules = [
            f"permit {prefix}" + (f" le {longest}" if longest > prefix.length else "")
            for prefix, longest in entries
        ]
        if f"permit {everything} le {width}" not in rules:
            rules.append(f"deny {everything} le {width}")
        name = f"{family} prefix-list RPKI-AS{asn}-V{version}"
        yield f"no {name}"
        for number, rule in enumerate(rules, 1):
            yield f"{name} seq {5 * number} {rule}"


def _junos(asn: int, permitted: list[Permit]) -> Iterator[str]:
    yield "policy-options {"
    yield "    replace:"
    yield f"    policy-statement RPKI-AS{asn} {{"
    for version, _, entries in _by_family(permitted):
        ranges = [
            f"{prefix} upto /{longest}" if longest > prefix.length else f"{prefix} exact"
            for prefix, longest in entries
        ]
        if ranges:  # a term without conditions would match every route
            yield f"        term v{version} {{"
            yield "            from {"
            yield from (f"                route-filter {each};" for each in ranges)
            yield "            }"
            yield "            then accept;"
            yield "        }"
    yield "        term rest {"
    yield "            then reject;"
    yield "        }"
    yield "    }"
    yield "}"


def _bird(asn: int, permitted: list[Permit]) -> Iterator[str]:
    tests = []
    for version, _, entries in _by_family(permitted):
        name = f"RPKI_AS{asn}_V{version}"
        ranges = [
            f"\n\t{prefix}" + (f"{{{prefix.length},{longest}}}" if longest > prefix.length else "")
            for prefix, longest in entries
        ]
        yield f"define {name} = [{','.join(ranges)}\n];"
        if ranges:
            tests.append(f"\tif net.type = NET_IP{version} then if net ~ {name} then accept;")
    yield f"filter RPKI_AS{asn} {{"
    yield from tests
    yield "\treject;"
    yield "}"


_WRITERS: dict[str, Callable[[int, list[Permit]], Iterator[str]]] = {
    "cisco": _prefix_lists,
    "frr": _prefix_lists,
    "junos": _junos,
    "bird": _bird,
}
DIALECTS = tuple(_WRITERS)
