"""Autonomous system provider authorizations (draft-ietf-sidrops-aspa-profile)."""

from itertools import pairwise
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import MAX_ASN, Resources
from rpvalidator.model.rules import Rule
from rpvalidator.objects import oids
from rpvalidator.objects.der import check_version, decode
from rpvalidator.objects.signed import SignedObject, decode_signed_object
from rpvalidator.objects.steps import Stepwise


@asn1.sequence
class AsProviderAttestation:
    version: Annotated[int | None, asn1.Explicit(0)]
    mistagged_version: Annotated[int | None, asn1.Implicit(0)]
    customer: int
    providers: asn1.TLV  # its type depends on the version


class Aspa(NamedTuple):
    signed: SignedObject
    customer: int
    providers: tuple[int, ...]


@Stepwise
async def decode_aspa(data: bytes) -> Aspa:
    signed = await decode_signed_object.steps(data, oids.ASPA)
    content = decode(AsProviderAttestation, signed.content, Rule.ASPA_MALFORMED)
    check_version(content.version, content.mistagged_version, 1, Rule.ASPA_VERSION)
    customer = content.customer
    if not 0 < customer <= MAX_ASN:
        raise Rejection(Rule.ASPA_CUSTOMER, customer, f"1 to {MAX_ASN}")
    providers = decode(list[int], asn1.encode_der(content.providers), Rule.ASPA_MALFORMED)
    _check_providers(customer, providers)
    if signed.certificate.resources != Resources(asns=((customer, customer),)):
        raise Rejection(Rule.ASPA_RESOURCES, signed.certificate.resources, f"AS{customer}")
    return Aspa(signed, customer, tuple(providers))


def _check_providers(customer: int, providers: list[int]) -> None:
    if not providers:
        raise Rejection(Rule.ASPA_PROVIDERS, "it is empty")
    if any(lower >= higher for lower, higher in pairwise(providers)):
        raise Rejection(Rule.ASPA_PROVIDERS, "it is not in strictly ascending order")
    if providers[0] < 0 or providers[-1] > MAX_ASN:
        raise Rejection(Rule.ASPA_PROVIDERS, "an AS number is out of range")
    if customer in providers:
        raise Rejection(Rule.ASPA_PROVIDERS, f"it holds the customer, AS{customer}")
    if providers[0] == 0 and len(providers) > 1:
        raise Rejection(Rule.ASPA_PROVIDERS, "it holds AS0 beside other providers")
