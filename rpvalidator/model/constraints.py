"""The resources that a trust anchor's ROAs, ASPAs and router certificates may use.

The format is rpki-client's: lines of `allow` or `deny` with a prefix, an AS number or a range.
"""

from dataclasses import dataclass
from typing import Self

from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import decode_text

_EVERYTHING = Resources.parse("0.0.0.0/0", "::/0", "0-4294967295")


@dataclass(frozen=True, slots=True)
class Constraints:
    allowed: Resources
    denied: Resources

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """Allowing any address denies all other addresses. AS numbers follow the same rule."""
        entries: dict[str, list[str]] = {"allow": [], "deny": []}
        for number, line in enumerate(decode_text(data, replace=True).split("\n"), 1):
            verb, *rest = line.partition("#")[0].split() or [""]
            if not verb:
                continue
            try:
                if verb.lower() not in entries:
                    raise InputError(f"{verb[:40]!r} is neither allow nor deny")
                Resources.parse(" ".join(rest))
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            entries[verb.lower()].append(" ".join(rest))
        allowed = Resources.parse(*entries["allow"])
        if not (allowed.ipv4 or allowed.ipv6):
            allowed = allowed._replace(ipv4=_EVERYTHING.ipv4, ipv6=_EVERYTHING.ipv6)
        allowed = allowed._replace(asns=allowed.asns or _EVERYTHING.asns)
        return cls(allowed, Resources.parse(*entries["deny"]))

    def check(self, claimed: Resources) -> None:
        if any(denied := claimed.touching(self.denied)):
            raise Rejection(Rule.TA_CONSTRAINTS, f"{denied} is denied")
        if not self.allowed.encompasses(claimed):
            raise Rejection(Rule.TA_CONSTRAINTS, f"{claimed.beyond(self.allowed)} is not allowed")
