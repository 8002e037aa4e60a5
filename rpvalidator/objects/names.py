"""Issuer and subject names (RFC 6487 4.4 and 4.5)."""

import re
from functools import lru_cache
from typing import NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects import oids
from rpvalidator.objects.der import decode
from rpvalidator.objects.oids import Oid

_PRINTABLE_STRING = b"\x13"
_UTF8_STRING = b"\x0c"
_PRINTABLE = re.compile(r"[A-Za-z0-9 '()+,./:=?-]*")
_LABELS = {oids.COMMON_NAME: "CN", oids.SERIAL_NUMBER: "serialNumber"}
_LONGEST = 1024  # far above X.520's 64 characters, which real CAs exceed


@asn1.sequence
class AttributeTypeAndValue:
    type: Oid
    value: asn1.TLV


RdnSequence = list[asn1.SetOf[AttributeTypeAndValue]]


class Name(NamedTuple):
    text: str
    printable: bool


def read_name(name: RdnSequence) -> Name:
    labels, parts, printable = [], [], True
    for relative_name in name:
        for attribute in relative_name.as_list():
            label = _LABELS.get(attribute.type) or attribute.type.dotted_string
            tag, value = attribute.value.tag_bytes, attribute.value.data
            if tag not in (_PRINTABLE_STRING, _UTF8_STRING) or not 0 < len(value) <= _LONGEST:
                raise Rejection(Rule.NAME_ATTRIBUTES, f"{label} is not a short, non-empty string")
            text = str(value, "utf-8", "backslashreplace")
            printable = printable and tag == _PRINTABLE_STRING and bool(_PRINTABLE.fullmatch(text))
            labels.append(label)
            parts.append(f"{label}={text}")
    if labels not in (["CN"], ["CN", "serialNumber"], ["serialNumber", "CN"]):
        raise Rejection(Rule.NAME_ATTRIBUTES, ", ".join(labels) or "an empty name")
    return Name(",".join(parts), printable)


def read_issuer(name: asn1.TLV) -> Name:
    return _read_encoded_name(asn1.encode_der(name))


@lru_cache(maxsize=8)  # all the objects of a publication point have one issuer
def _read_encoded_name(encoded: bytes) -> Name:
    return read_name(decode(RdnSequence, encoded, Rule.NAME_ATTRIBUTES))


def same_name(one: str, other: str) -> bool:
    """RFC 5280 7.1: letter case and repeated spaces are ignored."""
    return one == other or one.casefold().split() == other.casefold().split()
