"""What validation is for. `expires` is Unix time; `ta` is the trust anchor's name."""

from typing import NamedTuple


class Vrp(NamedTuple):
    """A validated ROA payload (RFC 6811 2)."""

    asn: int
    prefix: str
    max_length: int
    ta: str
    expires: int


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
