"""A checked plan: the CAs and objects that the operator wants issued."""

from dataclasses import dataclass
from enum import StrEnum
from hashlib import sha256

from rpvalidator.lab.certificate_request import RouterRequest
from rpvalidator.model.resources import Prefix, Resources


class NamedDefect(StrEnum):
    # The plan's own values cause these defects. Naming the defect only permits the values.
    OVERCLAIM = "overclaim"
    MAX_LENGTH = "max-length"
    PROVIDERS = "providers"
    # The lab adds these defects while issuing.
    EXPIRED = "expired"
    NOT_YET_VALID = "not-yet-valid"
    REVOKED = "revoked"
    BAD_SIGNATURE = "bad-signature"


@dataclass(frozen=True, slots=True)
class Roa:
    asn: int
    prefixes: tuple[tuple[Prefix, int], ...]  # each with its maxLength
    defect: NamedDefect | None

    @property
    def entries(self) -> list[str]:
        return [f"{prefix}-{most}" for prefix, most in self.prefixes]

    @property
    def description(self) -> str:
        return " ".join([f"AS{self.asn}", *self.entries])

    @property
    def file(self) -> str:
        return f"AS{self.asn}-{_digest(self.description)}.roa"


@dataclass(frozen=True, slots=True)
class Aspa:
    customer: int
    providers: tuple[int, ...]
    defect: NamedDefect | None

    @property
    def description(self) -> str:
        return " ".join(f"AS{asn}" for asn in (self.customer, *self.providers))

    @property
    def file(self) -> str:
        return f"AS{self.customer}.asa"


@dataclass(frozen=True, slots=True)
class PrefixList:
    asn: int
    prefixes: tuple[str, ...]
    defect: NamedDefect | None

    @property
    def description(self) -> str:
        return " ".join([f"AS{self.asn}", *self.prefixes])

    @property
    def file(self) -> str:
        return f"AS{self.asn}.spl"


@dataclass(frozen=True, slots=True)
class Router:
    name: str
    asns: tuple[int, ...]
    request: RouterRequest | None  # without one, the lab makes the key
    defect: NamedDefect | None

    @property
    def file(self) -> str:
        return f"router-{self.name}.cer"


@dataclass(frozen=True, slots=True)
class Contact:
    properties: tuple[tuple[str, str], ...]  # of its vCard
    defect: NamedDefect | None

    @property
    def description(self) -> str:
        return "\n".join(map(":".join, self.properties))

    @property
    def file(self) -> str:
        return f"contact-{_digest(self.description)}.gbr"


@dataclass(frozen=True, slots=True)
class Tak:
    comments: tuple[str, ...]  # of each key
    successor: str | None  # the name of a trust anchor that the lab adds
    defect: NamedDefect | None
    predecessor: str | None = None

    @property
    def file(self) -> str:
        return "keys.tak"


Product = Roa | Aspa | PrefixList | Router | Contact | Tak


@dataclass(frozen=True, slots=True)
class Ca:
    name: str
    issuer: str | None  # None for a trust anchor
    resources: Resources
    products: tuple[Product, ...]
    defect: NamedDefect | None
    warning: str | None
    predecessor: str | None = None  # the trust anchor whose CAs and objects it also issues

    @property
    def file(self) -> str:
        return f"{self.name}.cer"


@dataclass(frozen=True, slots=True)
class Plan:
    rsync: str
    rrdp: str
    certificate_life: int
    manifest_life: int
    cas: tuple[Ca, ...]  # each after its issuer

    @property
    def anchors(self) -> list[Ca]:
        return [ca for ca in self.cas if ca.issuer is None]


def _digest(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:16]
