"""Which prefixes each origin AS may announce (draft-ietf-sidr-arch-02 7.3)."""

from collections.abc import Iterable
from typing import NamedTuple

from rpvalidator.model.payloads import Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.routes.parsing import parse_prefix

AS_TRANS = 23456  # RFC 6793 9


class Permit(NamedTuple):
    prefix: Prefix
    max_length: int


def as_two_bytes(asn: int) -> int:
    """The number by which a speaker without four-byte AS numbers knows this AS."""
    return asn if asn < 65536 else AS_TRANS


def permits(vrps: Iterable[Vrp]) -> list[Permit]:
    """In order, without AS0 (RFC 6811 2), and without what another entry already permits.

    An entry within another thus always reaches further, so the list means the same to a router
    that tries every entry and to one that, as Junos does, tries only the most specific.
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
