"""Trust anchor keys (RFC 9691 2)."""

import re
from base64 import b64encode
from textwrap import wrap
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import printable
from rpvalidator.objects import oids
from rpvalidator.objects.der import check_version, decode
from rpvalidator.objects.keys import SubjectPublicKeyInfo, rsa_key_identifier
from rpvalidator.objects.signed import SignedObject, decode_signed_object
from rpvalidator.objects.steps import Stepwise
from rpvalidator.objects.tal import certificate_uri

_NOT_NET_UNICODE = re.compile("^\ufeff|[\x80-\x9f]")  # RFC 5198 2: a leading BOM, or a C1 control


@asn1.sequence
class TaKeyContent:
    comments: list[str]
    certificate_uris: list[asn1.IA5String]
    key_info: SubjectPublicKeyInfo


@asn1.sequence
class TakContent:
    version: int | None
    current: TaKeyContent
    predecessor: Annotated[TaKeyContent | None, asn1.Explicit(0)]
    successor: Annotated[TaKeyContent | None, asn1.Explicit(1)]


class TaKey(NamedTuple):
    """What a TAL holds."""

    uris: tuple[str, ...]
    key_info: bytes
    comments: tuple[str, ...] = ()

    @property
    def key_id(self) -> str:
        return rsa_key_identifier(self.key_info).hex().upper()

    def as_tal(self) -> str:
        """RFC 8630 2.2. A line break in a comment is escaped, or it could add a URI or a key."""
        comments = (f"# {printable(each)}" for each in self.comments)
        return "\n".join(
            [*comments, *self.uris, "", *wrap(b64encode(self.key_info).decode(), 64), ""]
        )


class TaKeys(NamedTuple):
    current: TaKey
    predecessor: TaKey | None
    successor: TaKey | None


class Tak(NamedTuple):
    signed: SignedObject
    keys: TaKeys


@Stepwise
async def decode_tak(data: bytes) -> Tak:
    signed = await decode_signed_object.steps(data, oids.TAK)
    if any(signed.certificate.resources):
        raise Rejection(Rule.TAK_RESOURCES, signed.certificate.resources)
    return Tak(signed, read_keys(signed.content))


def read_keys(content: bytes) -> TaKeys:
    tak = decode(TakContent, content, Rule.TAK_MALFORMED)
    check_version(tak.version, None, 0, Rule.TAK_VERSION)
    predecessor, successor = (
        _read_key(each) if each else None for each in (tak.predecessor, tak.successor)
    )
    return TaKeys(_read_key(tak.current), predecessor, successor)


def _read_key(key: TaKeyContent) -> TaKey:
    """RFC 9691 2.2.1."""
    for comment in filter(_NOT_NET_UNICODE.search, key.comments):
        raise Rejection(Rule.TAK_COMMENT, comment)
    if not key.certificate_uris:
        raise Rejection(Rule.TAK_URI, "there is none")
    uris = dict.fromkeys(_read_uri(each.as_str()) for each in key.certificate_uris)
    key_info = asn1.encode_der(key.key_info)
    rsa_key_identifier(key_info)
    return TaKey(tuple(uris), key_info, tuple(key.comments))


def _read_uri(text: str) -> str:
    if location := certificate_uri(text):
        return location
    raise Rejection(Rule.TAK_URI, repr(text))
