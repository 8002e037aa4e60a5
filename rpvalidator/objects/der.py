"""Strict DER decoding, and the ASN.1 types that certificates, CRLs and CMS share."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import Annotated, Any, TypeVar

from cryptography.hazmat import asn1
from cryptography.hazmat.asn1.asn1 import _normalize_field_type
from cryptography.hazmat.bindings._rust import declarative_asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.objects.oids import Oid

T = TypeVar("T")

LARGEST_NUMBER = 2**159 - 1
"""The largest INTEGER that fits 20 octets (RFC 5280 4.1.2.2)."""

_YEAR_1950 = -631152000
_YEAR_2050 = 2524608000

Time = asn1.UTCTime | asn1.GeneralizedTime


@asn1.sequence
class AlgorithmIdentifier:
    algorithm: Oid
    parameters: asn1.Null | Oid | None

    def is_plain(self, algorithm: Oid) -> bool:
        """Whether this is `algorithm` with NULL or absent parameters; both forms are in use."""
        return self.algorithm == algorithm and not isinstance(self.parameters, Oid)


@asn1.sequence
class Extension:
    identifier: Oid
    critical: Annotated[bool, asn1.Default(False)]
    value: bytes


@asn1.sequence
class Signed:
    """The outer SEQUENCE of a certificate or a CRL."""

    to_be_signed: asn1.TLV
    algorithm: AlgorithmIdentifier
    signature: asn1.BitString


def decode(schema: type[T], data: bytes | asn1.TLV, rule: Rule) -> T:
    """Decode all of `data`, or reject it under `rule`."""
    try:
        value: T = _decoder(schema)(data) if isinstance(data, bytes) else data.parse(schema)  # type: ignore[arg-type]
        return value
    except (ValueError, OverflowError) as error:
        raise Rejection(rule, _describe_error(error)) from None


@cache
def _decoder(schema: type) -> Callable[[bytes], Any]:
    """The public `decode_der` compiles on every call, which takes longer than most decoding."""
    return partial(declarative_asn1.decode_der, _normalize_field_type(schema, schema.__name__))


def _describe_error(error: Exception) -> str:
    kind = re.search(r"kind: (\w+)", str(error))
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind[1]).lower() if kind else str(error)


def check_version(version: int | None, mistagged: int | None, expected: int, rule: Rule) -> None:
    """The `version [0] INTEGER DEFAULT 0` that opens the content of each signed object."""
    if mistagged is not None:
        raise Rejection(rule, "the version has an implicit tag")
    if version == 0:
        raise Rejection(rule, "the default version is encoded, which DER forbids")
    if (version or 0) != expected:
        raise Rejection(rule, version or 0, expected)


def instant(time: Time) -> int:
    """Unix time. RFC 5280 4.1.2.5.2 allows no fraction of a second."""
    moment = time.as_datetime()
    if moment.microsecond:
        raise Rejection(Rule.TIME_ENCODING, moment.isoformat(), "whole seconds")
    return int(moment.timestamp())


def x509_instant(time: Time) -> int:
    """RFC 5280 4.1.2.5: UTCTime through 2049, GeneralizedTime from then on."""
    seconds = instant(time)
    if isinstance(time, asn1.GeneralizedTime) and _YEAR_1950 <= seconds < _YEAR_2050:
        raise Rejection(Rule.TIME_ENCODING, f"GeneralizedTime {format_time(seconds)}", "UTCTime")
    return seconds
