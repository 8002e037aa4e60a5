"""The payloads as users see them, and as rows: what one object states at one publication point.

`ta` is the trust anchor's name. `expires` is Unix time. A row's `not_after` is that of the object's
own certificate. A local assertion is a row with the default `not_after` and `file_id`.
"""

import re
from typing import NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.model.times import NEVER

UNKEPT_PROVIDERS = -1
"""Marks a valid ASPA whose providers a limit left out. The customer then has no ASPA, because an
incomplete list of providers would make good paths invalid."""


class Vrp(NamedTuple):
    """A validated ROA payload (RFC 6811 2)."""

    asn: int
    prefix: str
    max_length: int
    ta: str
    expires: int


VrpFields = tuple[int, str, int, str, int]
"""Those of a `Vrp`. An export of a million is a sixth quicker with plain tuples."""


class RouterKey(NamedTuple):
    """A BGPsec router key (RFC 8209). `public_key` is a DER SubjectPublicKeyInfo."""

    asn: int
    ski: bytes
    public_key: bytes
    ta: str
    expires: int


class Aspa(NamedTuple):
    """The union of a customer's valid ASPAs, with the providers in ascending order."""

    customer: int
    providers: tuple[int, ...]
    expires: int


class VrpRow(NamedTuple):
    packed: bytes  # the prefix, from `Prefix.pack`
    prefix: str
    max_length: int
    asn: int
    not_after: int = NEVER
    file_id: int = 0


class RouterKeyRow(NamedTuple):
    asn: int
    ski: bytes
    public_key: bytes
    not_after: int = NEVER
    file_id: int = 0


class ProviderRow(NamedTuple):
    customer: int
    provider: int  # or `UNKEPT_PROVIDERS`
    not_after: int = NEVER
    file_id: int = 0


PayloadRow = VrpRow | RouterKeyRow | ProviderRow


class ManifestRow(NamedTuple):
    """The manifest that a point's payloads come from."""

    sha256: bytes
    size: int
    number: str  # in decimal, since it may have 20 octets
    this_update: int
    location: str  # as its EE certificate has it


def parse_ski(text: str) -> bytes:
    digits = re.sub(r"[\s:]", "", text)
    if not re.fullmatch(r"[0-9a-fA-F]{40}", digits):
        raise InputError(f"{text!r} is not a key identifier; it has 40 hexadecimal digits")
    return bytes.fromhex(digits)
