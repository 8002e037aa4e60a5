"""The UPDATE message (RFC 4271 4.3)."""

from dataclasses import dataclass, replace
from typing import TypeVar

from rpvalidator.bgpsec.as_path import AsPath
from rpvalidator.bgpsec.attributes import (
    AS_PATH,
    BGPSEC_PATH,
    EARLY_BGPSEC_PATH,
    MP_REACH_NLRI,
    MP_UNREACH_NLRI,
    NEXT_HOP,
    ORIGIN,
    Attribute,
    decode_attribute,
    split_attributes,
)
from rpvalidator.bgpsec.messages import (
    MalformedError,
    MessageType,
    frame,
    message_body,
    with_length,
)
from rpvalidator.bgpsec.nlri import Reach, Unreach, decode_prefixes, encode_prefixes, is_next_hop
from rpvalidator.bgpsec.path import BgpsecPath
from rpvalidator.model.resources import IPV4_WIDTH, Prefix

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Update:
    """The three fields of the message. Attributes keep their order."""

    attributes: tuple[Attribute, ...]
    nlri: tuple[Prefix, ...] = ()
    withdrawn_routes: tuple[Prefix, ...] = ()

    def value_of(self, kind: type[T]) -> T | None:
        for attribute in self.attributes:
            if isinstance(attribute.value, kind):
                return attribute.value
        return None

    def has(self, attribute_type: int) -> bool:
        return any(attribute.type == attribute_type for attribute in self.attributes)

    def without(self, *attribute_types: int) -> "Update":
        kept = tuple(each for each in self.attributes if each.type not in attribute_types)
        return replace(self, attributes=kept)

    @property
    def bgpsec_path(self) -> BgpsecPath | None:
        return self.value_of(BgpsecPath)

    @property
    def as_path(self) -> AsPath:
        """As the Secure_Path gives it, or as it was sent. Empty if neither is there."""
        if path := self.bgpsec_path:
            return AsPath.rebuild(path.segments)
        return self.value_of(AsPath) or AsPath()

    @property
    def prefixes(self) -> tuple[Prefix, ...]:
        reach = self.value_of(Reach)
        return self.nlri + (reach.prefixes if reach else ())

    @property
    def withdrawn(self) -> tuple[Prefix, ...]:
        unreach = self.value_of(Unreach)
        return self.withdrawn_routes + (unreach.prefixes if unreach else ())

    @property
    def announces(self) -> bool:
        """Whether there is a route in it, of any address family."""
        return bool(self.nlri) or self.has(MP_REACH_NLRI)


def decode_update(message: bytes, attribute_type: int = BGPSEC_PATH) -> Update:
    """Read one whole message, in which `attribute_type` is the BGPsec_PATH."""
    body = message_body(message, MessageType.UPDATE)
    start = 4 + int.from_bytes(body[:2])
    end = start + int.from_bytes(body[start - 2 : start])
    if end > len(body):
        raise MalformedError("the withdrawn routes and path attributes run past the message's end")
    attributes, errors = _decode_attributes(body[start:end], attribute_type)
    update = Update(
        tuple(attributes.values()),
        decode_prefixes(body[end:], IPV4_WIDTH),
        decode_prefixes(body[2 : start - 2], IPV4_WIDTH),
    )
    if error := errors[0] if errors else _mandatory_error(update, attributes, attribute_type):
        raise MalformedError(error, update.prefixes)
    return update


def _decode_attributes(data: bytes, bgpsec_type: int) -> tuple[dict[int, Attribute], list[str]]:
    """Reading goes on after an error, to find the prefixes that must be withdrawn."""
    attributes: dict[int, Attribute] = {}
    errors = []
    try:
        for flags, code, value in split_attributes(data):
            if code not in attributes:
                try:
                    attributes[code] = decode_attribute(flags, code, value, bgpsec_type)
                except MalformedError as error:
                    errors.append(str(error))
            elif code in (MP_REACH_NLRI, MP_UNREACH_NLRI):  # RFC 7606 3 g: others are discarded
                errors.append(f"the {attributes[code].name} appears twice")
    except MalformedError as error:
        errors.append(str(error))
    return attributes, errors


def _mandatory_error(update: Update, found: dict[int, Attribute], bgpsec_type: int) -> str | None:
    """RFC 7606 3 d and e. Whether the path itself may be absent depends on the peer."""
    if not update.nlri and MP_REACH_NLRI not in found:
        return None
    if ORIGIN not in found:
        return "the ORIGIN attribute is missing"
    if update.nlri and NEXT_HOP not in found:
        return "the NEXT_HOP attribute is missing"
    if update.nlri and not is_next_hop(found[NEXT_HOP].octets):
        return "the NEXT_HOP is not the address of a host (RFC 4271 6.3)"
    if bgpsec_type not in found and AS_PATH not in found:
        for other in (EARLY_BGPSEC_PATH, BGPSEC_PATH):
            if other in found:
                return (
                    f"the path is in attribute type {other}, not {bgpsec_type}; "
                    f"read it with --attribute-type {other}"
                )
    return None


def encode_update(update: Update, *, extended_messages: bool = False) -> bytes:
    body = (
        with_length(encode_prefixes(update.withdrawn_routes))
        + with_length(b"".join(map(Attribute.encode, update.attributes)))
        + encode_prefixes(update.nlri)
    )
    return frame(MessageType.UPDATE, body, extended=extended_messages)
