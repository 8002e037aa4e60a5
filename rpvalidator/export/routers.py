"""Tables for a routing daemon's configuration to include. Only numbers and prefixes go in."""

from collections.abc import Iterator
from itertools import chain

from rpvalidator.model.payloads import Aspa, Vrp
from rpvalidator.model.times import NEVER
from rpvalidator.store import payloads
from rpvalidator.store.published import Published

_HEADING = "# Written by rpvalidator, which will replace it.\n"


def as_bird(published: Published) -> Iterator[str]:
    yield _HEADING
    yield _bird_table("roa4", "ROAS4")
    vrps = payloads.vrps(published)
    first_ipv6 = []
    for vrp in vrps:  # IPv4 comes first
        if ":" in vrp.prefix:
            first_ipv6.append(vrp)
            break
        yield _bird_route(vrp)
    yield "}\n" + _bird_table("roa6", "ROAS6")
    yield from map(_bird_route, chain(first_ipv6, vrps))
    yield "}\n"


def as_bird_with_aspas(published: Published) -> Iterator[str]:
    yield from as_bird(published)
    yield _bird_table("aspa", "ASPAS")
    for aspa in payloads.aspas(published):
        yield f"\troute aspa {aspa.customer} providers {_providers(aspa)};\n"
    yield "}\n"


def _bird_table(kind: str, name: str) -> str:
    """The protocol has a name so that BIRD knows it again on a reload, and applies the change."""
    return (
        f"\n{kind} table {name};\n\n"
        f"protocol static rpvalidator_{name.lower()} {{\n\t{kind} {{ table {name}; }};\n"
    )


def _bird_route(vrp: Vrp) -> str:
    return f"\troute {vrp.prefix} max {vrp.max_length} as {vrp.asn};\n"


def as_openbgpd(published: Published) -> Iterator[str]:
    yield _HEADING + "\nroa-set {\n"
    for asn, prefix, max_length, _, expires in payloads.vrps(published):
        longer = "" if prefix.endswith(f"/{max_length}") else f" maxlen {max_length}"
        yield f"\t{prefix}{longer} source-as {asn}{_expiry(expires)}\n"
    yield "}\n"


def as_openbgpd_with_aspas(published: Published) -> Iterator[str]:
    yield from as_openbgpd(published)
    yield "\naspa-set {\n"
    for aspa in payloads.aspas(published):
        yield (
            f"\tcustomer-as {aspa.customer}{_expiry(aspa.expires)} "
            f"provider-as {{ {_providers(aspa)} }}\n"
        )
    yield "}\n"


def _expiry(expires: int) -> str:
    return "" if expires == NEVER else f" expires {expires}"


def _providers(aspa: Aspa) -> str:
    return ", ".join(map(str, aspa.providers))
