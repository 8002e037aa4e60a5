"""Prefix filters in each router's language. Every filter ends by denying the rest."""

from collections.abc import Callable, Iterable, Iterator

from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH
from rpvalidator.routes.filter_entries import AS_TRANS, Permit, as_two_bytes, permits
from rpvalidator.store.result import payloads
from rpvalidator.store.result.published import Published

_FAMILIES = ((4, IPV4_WIDTH), (6, IPV6_WIDTH))


def permits_by_origin(
    published: Published, asns: Iterable[int], *, two_byte: bool
) -> dict[int, list[Permit]]:
    """With `two_byte`, AS23456 stands for every four-byte AS and may announce what any may."""
    found = {}
    for asn in sorted(set(map(as_two_bytes, asns) if two_byte else asns)):
        if two_byte and asn == AS_TRANS:
            vrps = payloads.vrps(published)
            found[asn] = permits(vrp for vrp in vrps if as_two_bytes(vrp.asn) == AS_TRANS)
        else:
            found[asn] = permits(payloads.vrps(published, asn))
    return found


def as_filters(by_origin: dict[int, list[Permit]], dialect: str) -> Iterator[str]:
    for asn, permitted in by_origin.items():
        yield from (line + "\n" for line in _WRITERS[dialect](asn, permitted))


def _prefix_lists(asn: int, permitted: list[Permit]) -> Iterator[str]:
    """Cisco IOS and FRR. The last entry is explicit because on IOS an empty list permits all."""
    for version, width in _FAMILIES:
        family, everything = ("ip", "0.0.0.0/0") if version == 4 else ("ipv6", "::/0")
        rules = [
            f"permit {prefix}" + (f" le {longest}" if longest > prefix.length else "")
            for prefix, longest in permitted
            if prefix.width == width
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
    for version, width in _FAMILIES:
        ranges = [
            f"{prefix} upto /{longest}" if longest > prefix.length else f"{prefix} exact"
            for prefix, longest in permitted
            if prefix.width == width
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
    for version, width in _FAMILIES:
        name = f"RPKI_AS{asn}_V{version}"
        ranges = [
            f"\n\t{prefix}" + (f"{{{prefix.length},{longest}}}" if longest > prefix.length else "")
            for prefix, longest in permitted
            if prefix.width == width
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
