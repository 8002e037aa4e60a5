"""Decodes an object, TAL or RRDP file into fields to show, even if the file is broken."""

from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable
from hashlib import sha256
from typing import NamedTuple

from rpvalidator.explain.explanation import time_or_none
from rpvalidator.fetch import rrdp_xml
from rpvalidator.inspection.tak import check_tak_alone, tak_fields
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Reason, Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import decode_text
from rpvalidator.objects import checklist, lenient, oids
from rpvalidator.objects.aspa import decode_aspa
from rpvalidator.objects.certificate import read_any_certificate
from rpvalidator.objects.crl import TbsCertList, decode_crl
from rpvalidator.objects.der import Signed, Time, decode, instant
from rpvalidator.objects.extensions import read_authority_key_identifier
from rpvalidator.objects.ghostbusters import decode_ghostbusters
from rpvalidator.objects.keys import rsa_key_identifier
from rpvalidator.objects.manifest import ManifestContent, decode_manifest
from rpvalidator.objects.names import read_issuer
from rpvalidator.objects.prefix_list import decode_prefix_list
from rpvalidator.objects.roa import decode_roa
from rpvalidator.objects.signed import SignedData, decode_signed_object
from rpvalidator.objects.tal import Tal

Fields = dict[str, object]

_LIMITS = Limits()
_LONGEST_NUMBER = 512  # bits; Python refuses to print an integer of a few thousand digits
_TYPE_OF_CONTENT = {
    oids.ROA: "roa",
    oids.MANIFEST: "mft",
    oids.ASPA: "asa",
    oids.CHECKLIST: "sig",
    oids.PREFIX_LIST: "spl",
    oids.GHOSTBUSTERS: "gbr",
    oids.TAK: "tak",
}
_CHECKS: dict[str, Callable[[bytes], tuple[str, ...]]] = {
    "cer": lambda data: read_any_certificate(data).deviations,
    "crl": lambda data: decode_crl(data).deviations,
    "roa": lambda data: decode_roa(data).signed.deviations,
    "mft": lambda data: decode_manifest(data, _LIMITS.manifest_entries).signed.deviations,
    "asa": lambda data: decode_aspa(data).signed.deviations,
    "sig": lambda data: checklist.decode_checklist(data).signed.deviations,
    "spl": lambda data: decode_prefix_list(data).signed.deviations,
    "gbr": lambda data: decode_ghostbusters(data).signed.deviations,
    "tak": check_tak_alone,
}


class DecodedFile(NamedTuple):
    type: str  # a file extension, or an RRDP file's root element
    fields: Fields
    reason: Reason | None = None  # the first broken rule that can be found without the issuer
    deviations: tuple[str, ...] = ()  # tolerable rules that it breaks


def der_from_pem(data: bytes) -> bytes:
    """The DER inside a PEM file. Any other file is returned unchanged."""
    text = "" if data[:1] == b"\x30" else decode_text(data, replace=True)
    _, begin, rest = text.partition("-----BEGIN ")
    if not begin:
        return data
    try:
        return b64decode(rest.partition("-----")[2].partition("-----END")[0])
    except ValueError:
        raise InputError("its PEM is not valid base64; was part of it lost in copying?") from None


def decode_object(extension: str, data: bytes) -> DecodedFile | None:
    """The content decides the type. The extension is used only if nothing can be decoded."""
    kind, fields = extension, Fields()
    if wrapped := lenient.signed_data(data):
        content_type = wrapped.encapsulated.content_type
        kind, fields = _TYPE_OF_CONTENT.get(content_type, ""), _signed_fields(wrapped, data)
        if not kind:
            try:
                decode_signed_object(data, content_type)
            except Rejection as rejection:
                fields["note"] = f"by the profile of published objects, {rejection}"
            unsupported = Reason.of(Rule.OBJECT_UNSUPPORTED, content_type.dotted_string)
            return DecodedFile("signed-object", fields, unsupported)
    elif certificate := lenient.certificate_in(data):
        kind, fields = "cer", _certificate_fields(certificate)
    elif crl := lenient.attempt(lambda: _crl_fields(data)):
        kind, fields = "crl", crl
    if kind not in _CHECKS:
        return None
    try:
        return DecodedFile(kind, fields, None, _CHECKS[kind](data))
    except Rejection as rejection:
        return DecodedFile(kind, fields, rejection.reason)


def field_text(name: str, item: object) -> str:
    """One value of a field, as people read it."""
    if isinstance(item, dict):
        (_, first), *others = item.items()
        named = (
            f"{key} {' '.join(map(str, value)) if isinstance(value, list) else value}"
            for key, value in others
            if value not in (None, [])
        )
        return "  ".join([str(first), *named])
    if isinstance(item, bool):
        return "yes" if item else "no"
    return f"AS{item}" if name in ("asn", "customer_asid", "providers") else str(item)


def _hex(value: bytes | None) -> str | None:
    return None if value is None else value.hex().upper()


def _number(value: int) -> str:
    """As text, since JSON readers round an integer of 20 octets."""
    bits = value.bit_length()
    return str(value) if bits <= _LONGEST_NUMBER else f"an integer of {bits} bits"


def _time(value: Time | None) -> str | None:
    return time_or_none(lenient.attempt(lambda: instant(value))) if value else None


def _certificate_fields(certificate: lenient.PartialObject) -> Fields:
    fields: Fields = {
        "ca": certificate.is_ca,
        "serial": _number(certificate.serial),
        "subject": certificate.subject,
        "issuer": certificate.issuer,
        "not_before": time_or_none(certificate.not_before),
        "not_after": time_or_none(certificate.not_after),
        "ski": _hex(certificate.key_id),
        "aki": _hex(certificate.authority_key_id),
        "issuer_uri": certificate.issuer_uri,
        "crl_uris": certificate.crl_uris,
        "resources": certificate.resources and certificate.resources.items(),
    }
    if certificate.publication:
        directory, manifests, notify = certificate.publication
        manifest = directory + manifests[0]
        fields |= {"publication_point": directory, "manifest": manifest, "notify": notify}
    return fields | ({"object_uris": certificate.locations} if certificate.locations else {})


def _crl_fields(data: bytes) -> Fields:
    signed = decode(Signed, data, Rule.CRL_MALFORMED)
    crl = decode(TbsCertList, signed.to_be_signed, Rule.CRL_MALFORMED)
    values = {each.identifier: each.value for each in crl.extensions or ()}
    number, key = values.get(oids.CRL_NUMBER, b""), values.get(oids.AUTHORITY_KEY_IDENTIFIER, b"")
    return {
        "issuer": lenient.attempt(lambda: read_issuer(crl.issuer).text),
        "aki": _hex(lenient.attempt(lambda: read_authority_key_identifier(key))),
        "number": lenient.attempt(lambda: _number(decode(int, number, Rule.CRL_NUMBER))),
        "this_update": _time(crl.this_update),
        "next_update": _time(crl.next_update),
        "revoked": [
            {"serial": _number(each.serial), "date": _time(each.revocation_date)}
            for each in crl.revoked or ()
        ],
    }


def _signed_fields(wrapped: SignedData, data: bytes) -> Fields:
    content_type, content = wrapped.encapsulated.content_type, wrapped.encapsulated.content or b""
    fields: Fields = {"content_type": content_type.dotted_string}
    for signer in wrapped.signers.as_list()[:1]:
        for attribute in signer.signed_attributes.as_list() if signer.signed_attributes else ():
            for value in attribute.values.as_list():
                if attribute.type == oids.SIGNING_TIME and isinstance(value, Time):
                    fields["signing_time"] = _time(value)
    if content_type == oids.ROA and (origins := lenient.origins_in(data)):
        prefixes = [{"prefix": str(prefix), "maxLength": most} for prefix, most in origins[1]]
        fields |= {"asn": origins[0], "prefixes": prefixes}
    elif content_type == oids.ASPA and (providers := lenient.providers_in(data)):
        fields |= {"customer_asid": providers[0], "providers": providers[1]}
    elif content_type == oids.PREFIX_LIST and (listed := lenient.prefix_list_in(data)):
        fields |= {"asn": listed.asn, "prefixes": list(map(str, listed.prefixes))}
    elif content_type == oids.CHECKLIST:
        fields |= lenient.attempt(lambda: _checklist_fields(content)) or {}
    elif content_type == oids.MANIFEST:
        fields |= lenient.attempt(lambda: _manifest_fields(content)) or {}
    elif content_type == oids.TAK:
        fields |= lenient.attempt(lambda: tak_fields(content)) or {}
    elif content_type == oids.GHOSTBUSTERS:
        fields["vcard"] = content.decode(errors="replace").splitlines()
    certificate = lenient.certificate_in(data)
    return fields | {"certificate": certificate and _certificate_fields(certificate)}


def _checklist_fields(content: bytes) -> Fields:
    decoded = decode(checklist.RpkiSignedChecklist, content, Rule.RSC_MALFORMED)
    resources = lenient.attempt(lambda: checklist.read_resource_block(decoded.resources))
    entries = checklist.read_entries(decoded)
    return {
        "resources": resources and resources.items(),
        "entries": [{"sha256": digest.hex(), "name": name} for name, digest in entries],
    }


def _manifest_fields(content: bytes) -> Fields:
    manifest = decode(ManifestContent, content, Rule.MANIFEST_MALFORMED)
    return {
        "number": _number(manifest.number),
        "this_update": _time(manifest.this_update),
        "next_update": _time(manifest.next_update),
        "files": [
            {"name": each.file.as_str(), "sha256": each.hash.as_bytes().hex()}
            for each in manifest.files
        ],
    }


def tal_fields(tal: Tal) -> Fields:
    ski, pubkey = _hex(rsa_key_identifier(tal.key_info)), b64encode(tal.key_info).decode()
    return {"name": tal.name, "uris": tal.uris, "ski": ski, "pubkey": pubkey}


def decode_rrdp(chunks: Callable[[], Iterable[bytes]]) -> DecodedFile:
    """Reads a stream. Only the URI, size and hash of each object are kept."""
    kind, fields = "rrdp", Fields()
    try:
        root = rrdp_xml.root_name(chunks())
        if root not in ("notification", "snapshot", "delta"):
            raise Rejection(Rule.RRDP_MALFORMED, f"<{root}>", "a notification, snapshot or delta")
        kind = root
        if kind == "notification":
            header, snapshot, deltas = rrdp_xml.parse_notification(chunks())
            listed = [{"serial": serial} | deltas[serial]._asdict() for serial in sorted(deltas)]
            fields = header._asdict() | {"snapshot": snapshot._asdict(), "deltas": listed}
        else:
            header, changes = rrdp_xml.parse_changes(chunks(), kind, _LIMITS.object_bytes)
            elements: list[Fields] = []
            fields = header._asdict() | {"elements": elements}
            for change in changes:  # the elements before an error are still shown
                elements.append(_element_fields(change))
    except Rejection as rejection:
        return DecodedFile(kind, fields, rejection.reason)
    return DecodedFile(kind, fields)


def _element_fields(change: rrdp_xml.FileChange) -> Fields:
    content = change.content
    return {
        "action": "withdraw" if change.withdraws else "publish",
        "uri": change.uri,
        "size": None if content is None else len(content),
        "sha256": None if content is None else sha256(content).hexdigest(),
        "replaces": change.replaces and change.replaces.hex(),
    }
