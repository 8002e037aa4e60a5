"""`Session`: the settings of one BGP peering, such as the two AS numbers."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from rpvalidator.bgpsec.attributes import BGPSEC_PATH, check_bgpsec_type
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import MAX_ASN

PeerKind = Literal["internal", "member", "external"]
"""In our AS, in another Member-AS of our confederation, or outside both."""


@dataclass(frozen=True, slots=True)
class Session:
    """In a confederation, `local_as` is the Member-AS and `confederation` the public AS."""

    local_as: int
    peer_as: int | None = None
    _: KW_ONLY
    confederation: int | None = None
    peer_in_confederation: bool = False
    allow_pcount_zero: bool = False
    extended_messages: bool = False
    attribute_type: int = BGPSEC_PATH

    def __post_init__(self) -> None:
        for asn in (self.local_as, self.peer_as, self.confederation):
            if asn is not None and not 1 <= asn <= MAX_ASN:  # RFC 7607 2
                raise InputError(f"no BGP speaker is in AS{asn}; use a number from 1 to {MAX_ASN}")
        if self.peer_in_confederation and self.confederation is None:
            raise InputError("--peer-in-confederation needs --confederation")
        check_bgpsec_type(self.attribute_type)

    @property
    def internal(self) -> bool:
        return self.peer_as == self.local_as

    @property
    def peer_kind(self) -> PeerKind:
        if self.peer_as == self.local_as:
            return "internal"
        return "member" if self.peer_in_confederation else "external"

    @property
    def within_confederation(self) -> bool:
        return self.confederation is not None and (self.peer_in_confederation or self.internal)

    @property
    def public_as(self) -> int:
        return self.confederation or self.local_as

    @property
    def announced_as(self) -> int:
        """The AS in our OPEN message (RFC 5065 4), which is the peer's Target AS."""
        return self.local_as if self.within_confederation else self.public_as
