"""Ghostbusters records (RFC 6493)."""

import re
from typing import NamedTuple

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects import oids
from rpvalidator.objects.signed import SignedObject, decode_signed_object
from rpvalidator.objects.steps import Stepwise

_VERSION, _OLD_VERSION = "VERSION:4.0", "VERSION:3.0"
_CONTACT_PROPERTIES = {"ADR", "TEL", "EMAIL"}
_ALLOWED = {"FN", "ORG"} | _CONTACT_PROPERTIES

# RFC 6350 3.3: an optional group, the name, parameters that may be quoted, and the value.
_CONTENT_LINE = re.compile(r'(?:[\w-]+\.)?([\w-]+)(?:;(?:[^":]++|"[^"]*+")*+)?:(.*)', re.ASCII)


class Ghostbusters(NamedTuple):
    signed: SignedObject
    properties: tuple[tuple[str, str], ...]  # name and value, without BEGIN, VERSION and END


@Stepwise
async def decode_ghostbusters(data: bytes) -> Ghostbusters:
    signed = await decode_signed_object.steps(data, oids.GHOSTBUSTERS)
    if any(signed.certificate.resources):
        raise Rejection(Rule.GBR_RESOURCES, signed.certificate.resources)
    version, lines = _read_vcard(signed.content)
    properties = tuple(map(_read_property, lines))
    # vCard 3.0 requires N, so some programs write an empty one, even in version 4.0.
    names = {name for name, value in properties if name != "N" or value.strip(";")}
    if version == _OLD_VERSION or "N" in dict(properties):
        signed = signed.breaking(Rule.GBR_OLD_VCARD)
    if not names <= _ALLOWED:
        raise Rejection(Rule.GBR_PROPERTY, ", ".join(sorted(names - _ALLOWED)))
    if "FN" not in names or not names & _CONTACT_PROPERTIES:
        raise Rejection(Rule.GBR_CONTACT, expected="FN, and one of ADR, TEL and EMAIL")
    return Ghostbusters(signed, properties)


def _read_vcard(content: bytes) -> tuple[str, list[str]]:
    """The VERSION line, and the lines between that and END."""
    try:
        text = re.sub(rb"\r?\n[ \t]", b"", content).decode()  # RFC 6350 3.2: unfolding
    except UnicodeDecodeError:
        raise Rejection(Rule.GBR_VCARD, "it is not UTF-8") from None
    lines = re.split(r"\r?\n", text.rstrip("\r\n"))
    delimiters = [line.upper() for line in lines[:2] + lines[-1:]]
    if delimiters not in (["BEGIN:VCARD", each, "END:VCARD"] for each in (_VERSION, _OLD_VERSION)):
        raise Rejection(Rule.GBR_VCARD, expected="BEGIN:VCARD, VERSION:4.0 and END:VCARD")
    return delimiters[1], lines[2:-1]


def _read_property(line: str) -> tuple[str, str]:
    match = _CONTENT_LINE.fullmatch(line)
    if match is None:
        raise Rejection(Rule.GBR_VCARD, repr(line), "NAME:value")
    return match[1].upper(), match[2]
